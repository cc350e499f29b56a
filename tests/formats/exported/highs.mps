NAME        
OBJSENSE
  MAX
ROWS
 N  Obj     
 L  some    
 L  pair    
COLUMNS
    MARK0000  'MARKER'                 'INTORG'
    a         Obj       3
    a         some      1
    b         Obj       4
    b         some      1
    b         pair      1
    c         Obj       5
    c         some      1
    c         pair      1
    z         Obj       2
    u         Obj       0
    MARK0001  'MARKER'                 'INTEND'
RHS
    RHS_V     Obj       -10
    RHS_V     some      2
    RHS_V     pair      1
RANGES
    RANGE     some      1
BOUNDS
 BV BOUND     a       
 BV BOUND     b       
 BV BOUND     c       
 FX BOUND     z         1
 BV BOUND     u       
ENDATA
