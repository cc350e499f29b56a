NAME m
OBJSENSE MAX
ROWS
 N  OBJ
 E  some    
 L  R3      
LAZYCONS 2
 L  pair[0] 
USERCUTS
 L  cut     
COLUMNS
    MARKER    'MARKER'                 'INTORG'
    x[0,0]    OBJ       3
    x[0,0]    some      1
    x[0,0]    cut       1
    x[0,1]    OBJ       4
    x[0,1]    some      1
    x[0,1]    pair[0]   1
    x[0,1]    cut       1
    x[1,a]    OBJ       5
    x[1,a]    some      1
    x[1,a]    pair[0]   1
    x[1,a]    cut       1
    z         OBJ       2
    u         OBJ       0
    MARKER    'MARKER'                 'INTEND'
    Rgsome    some      1
RHS
    RHS1      OBJ       -10
    RHS1      some      2
    RHS1      pair[0]   1
    RHS1      cut       2
    RHS1      R3        1
BOUNDS
* Note: variable lower bounds are 0 unless specified otherwise
 BV BND1      x[0,0]  
 BV BND1      x[0,1]  
 BV BND1      x[1,a]  
 FX BND1      z         1
 BV BND1      z       
 BV BND1      u       
 UP BND1      Rgsome    1
QUADOBJ
    x[0,0]    x[0,1]    2
ENDATA
