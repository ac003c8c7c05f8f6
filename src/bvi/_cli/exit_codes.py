"""The exit codes of the commands."""

EXIT_SUCCESS = 0
EXIT_NOT_SOLVED = 1
EXIT_INVALID_INPUT = 2  # The code that argparse uses too.
EXIT_NO_SOLUTION = 3  # The problem is proved infeasible or unbounded.
EXIT_INTERRUPTED = 130  # The shell's convention: 128 plus the number of SIGINT.

EXIT_CODE_HELP = f"""exit codes:
  {EXIT_SUCCESS:<4} solved
  {EXIT_NOT_SOLVED:<4} not solved: a limit was reached, or the iterations stalled
  {EXIT_INVALID_INPUT:<4} invalid arguments, an invalid file, or insufficient memory
  {EXIT_NO_SOLUTION:<4} proved infeasible or unbounded
  {EXIT_INTERRUPTED:<4} interrupted"""
