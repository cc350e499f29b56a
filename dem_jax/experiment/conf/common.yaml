# Results go to the folder that each experiment names. Hydra's own logs stay out of their way.
hydra:
  job_logging:
    loggers:
      jax:
        level: WARNING
      fontTools:
        level: WARNING
  run:
    dir: outputs/logs/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: outputs/logs/${now:%Y-%m-%d_%H-%M-%S}
