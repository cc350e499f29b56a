* SCIP STATISTICS
*   Problem name     : m
*   Variables        : 5 (5 binary, 0 integer, 0 implicit integer, 0 continuous)
*   Constraints      : 2
NAME          m
OBJSENSE
  MAX
ROWS
 N  Obj 
 L  some 
 L  pair 
COLUMNS
    INTSTART  'MARKER'                            'INTORG'                           
    a         Obj                              3  some                             1 
    b         Obj                              4  pair                             1 
    b         some                             1 
    c         Obj                              5  pair                             1 
    c         some                             1 
    z         Obj                              2 
    u         Obj                              0 
    INTEND    'MARKER'                            'INTEND'                           
RHS
    RHS       some                             2  pair                             1 
    RHS       Obj                            -10 
RANGES
    RANGE     some                             1 
BOUNDS
 BV Bound     a                                  
 BV Bound     b                                  
 BV Bound     c                                  
 LO Bound     z                                1 
 UP Bound     z                                1 
 BV Bound     u                                  
ENDATA