\ File written by HiGHS .lp file handler
max
 obj: +3 a +4 b +5 c +2 z  +10
st
 somelo: +1 a +1 b +1 c >= +1
 someup: +1 a +1 b +1 c <= +2
 pair: +1 b +1 c <= +1
bounds
 a <= 1
 b <= 1
 c <= 1
 z = 1
 u <= 1
bin
 a
 b
 c
 u
gen
 z
semi
end
