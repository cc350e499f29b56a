\ Model m
\ LP format - for model browsing. Use MPS format to capture full model detail.
Maximize
  3 x[0,0] + 4 x[0,1] + 5 x[1,a] + 2 z + 0 u + 10 Constant + [
   4 x[0,0] * x[0,1] ] / 2 
Subject To
 some: x[0,0] + x[0,1] + x[1,a] + Rgsome = 2
 R3: <= 1
Lazy Constraints 2
 pair[0]: x[0,1] + x[1,a] <= 1
User Cuts
 cut: x[0,0] + x[0,1] + x[1,a] <= 2
Bounds
\ Note: variable lower bounds are 0 unless specified otherwise
 z = 1
 Rgsome <= 1
 Constant = 1
Binaries
 x[0,0] x[0,1] x[1,a] z u
End
