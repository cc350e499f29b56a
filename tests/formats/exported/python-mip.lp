\Problem name: 

Minimize
OBJROW: -3 a -4 b -5 c -2 z
Subject To
constr(0):  a + b + c <= 2
constr(1):  a + b + c >= 1
pair:  b + c <= 1
Bounds
 0 <= a <= 1
 0 <= b <= 1
 0 <= c <= 1
 1 <= z <= 1
 0 <= u <= 1
Integers
a b c z u 
End
