"""What each protection costs and hides, on the example `street` in hours, over ten seeds."""

import flexcosim

if __name__ == "__main__":
    found = flexcosim.compare(
        "street",
        schemes=["admm"],
        protections=["all"],
        seeds=range(1, 11),
        overrides={"time.ptu_minutes": 60, "dsos.dso.load_error": 0.03},
    )
    print(found.tables["comparison"].set_index("protection").T.to_string())
    print(found.tables["yardsticks"][["scheme", "saving", "saving_ci"]].to_string())
