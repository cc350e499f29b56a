\ENCODING=ISO-8859-1
\Problem name: 

Maximize
 obj1: 3 a + 4 b + 5 c + 2 z + 0 u + [ 4 a * b ] / 2 + 10
Subject To
 some: a + b + c - Rgsome  = 2
User Cuts
 cut: a + b + c <= 2
Lazy Constraints
 pair: b + c <= 1
Bounds
 0 <= a <= 1
 0 <= b <= 1
 0 <= c <= 1
      z = 1
 0 <= u <= 1
-1 <= Rgsome <= 0
Binaries
 a  b  c  z  u 
End
