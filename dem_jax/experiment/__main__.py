from dem_jax.experiment.application import main

if __name__ == "__main__":
    main()
