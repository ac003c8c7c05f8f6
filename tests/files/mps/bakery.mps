NAME          BAKERY
ROWS
 N  COST
 G  BREAD
 L  OVEN
COLUMNS
    RYE       COST      3.0            BREAD     1.0
    RYE       OVEN      1.0
    WHEAT     COST      1.0            BREAD     1.0
    WHEAT     OVEN      2.0
RHS
    RHS       BREAD     10.0           OVEN      14.0
    RHS       COST      -5.0
BOUNDS
 UP BND       RYE       9.0
ENDATA
