* ENCODING=ISO-8859-1
NAME          
ROWS
 N  obj1    
 L  some    
USERCUTS
 L  cut     
LAZYCONS
 L  pair    
COLUMNS
    MARK0000  'MARKER'                 'INTORG'
    a         obj1                           -3
    a         some                            1
    a         cut                             1
    b         obj1                           -4
    b         some                            1
    b         cut                             1
    b         pair                            1
    c         obj1                           -5
    c         some                            1
    c         cut                             1
    c         pair                            1
    z         obj1                           -2
    u         obj1      0
    MARK0001  'MARKER'                 'INTEND'
RHS
    rhs       obj1                          -10
    rhs       some                            2
    rhs       cut                             2
    rhs       pair                            1
RANGES
    rng       some                            1
BOUNDS
 BV bnd       a       
 BV bnd       b       
 BV bnd       c       
 FX bnd       z                               1
 BV bnd       u       
QMATRIX
    a         b                              -2
    b         a                              -2
ENDATA
