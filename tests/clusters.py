from distributed import LocalCluster


def local_cluster(**options):
    """Start two workers, on free ports so that tests can run side by side."""
    return LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        **options,
    )
