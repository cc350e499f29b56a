NAME          BLANK     FREE
ROWS
 N  OBJROW
 L  constr(0)
 G  constr(1)
 L  pair
COLUMNS
    a OBJROW 3.           constr(0) 1.          
    a constr(1) 1.          
    b OBJROW 4.           constr(0) 1.          
    b constr(1) 1.           pair 1.          
    c OBJROW 5.           constr(0) 1.          
    c constr(1) 1.           pair 1.          
    z OBJROW 2.          
RHS
    RHS constr(0) 2.           constr(1) 1.          
    RHS pair 1.          
BOUNDS
 BV BOUND a 1.          
 BV BOUND b 1.          
 BV BOUND c 1.          
 FX BOUND z 1.          
ENDATA
