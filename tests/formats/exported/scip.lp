\ SCIP STATISTICS
\   Problem name     : m
\   Variables        : 5 (5 binary, 0 integer, 0 implicit integer, 0 continuous)
\   Constraints      : 2
Maximize
 Obj: +3 a +4 b +5 c +2 z +10
Subject to
 some_lhs: +1 a +1 b +1 c >= +1
 some_rhs: +1 a +1 b +1 c <= +2
 pair: +1 b +1 c <= +1
Bounds
 0 <= a <= 1
 0 <= b <= 1
 0 <= c <= 1
 1 <= z <= 1
 0 <= u <= 1
Binaries
 a b c z u
End
