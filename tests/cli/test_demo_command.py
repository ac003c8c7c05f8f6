"""The `bvi demo` command."""


def test_demo_runs_both_methods_on_user_series(run_command):
    exit_code, stdout, _ = run_command("demo --series hours.csv")
    assert exit_code == 0
    for expected_text in ("Hours: 5", "newton: solved", "benders: solved", "price"):
        assert expected_text in stdout


def test_demo_risk_aversion_changes_capacity(run_command):
    exit_code, stdout, _ = run_command("demo --risk-averse --hours 100 --plot out.svg")
    neutral_total, averse_total = (line for line in stdout.splitlines() if "total" in line)
    assert exit_code == 0
    assert neutral_total != averse_total
