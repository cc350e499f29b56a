defaults:
  - paper
  - _self_

full: {points: 401}
quick: {points: 41}
