//! The hit ratio of a `cache_memory_zone` beside that of LRU, by simulation.

use cache_director::policy::memory::simulation::{Comparison, HitRatios, Load};

const ZONE: usize = 64 << 20;
const REQUESTS: u64 = 1_000_000;

fn show(name: &str, HitRatios { store, busy_store, lru }: HitRatios) {
    let [store, busy_store, lru] = [store, busy_store, lru].map(|ratio| ratio * 100.0);
    println!("  {name:<52}{store:>8.1}%{busy_store:>8.1}%{lru:>8.1}%");
}

fn main() {
    // These objects come to about ten times the zone.
    let load =
        Load { objects: 44_000, exponent: 0.9, lengths: (1 << 10, 64 << 10), scan: 0, seed: 1 };
    println!(
        "\n{:<54}{:>9}{:>9}{:>9}",
        "Hit ratios of 64 MiB, simulated", "zone", "if busy", "LRU"
    );
    for (name, load) in [
        ("Zipf 0.9", load),
        ("Zipf 0.7", Load { exponent: 0.7, ..load }),
        ("Zipf 1.1", Load { exponent: 1.1, ..load }),
        ("Zipf 0.9, with scans as 30% of requests", Load { scan: 3000, ..load }),
        (
            "Zipf 0.9, of 1 KiB to 1 MiB",
            Load { objects: 4400, lengths: (1 << 10, 1 << 20), ..load },
        ),
    ] {
        show(name, Comparison::new(ZONE).run(load.requests(REQUESTS)));
    }
    let phases = (1..=10).flat_map(|seed| {
        let lengths = [(1 << 10, 4 << 10), (32 << 10, 256 << 10)][seed as usize % 2];
        Load { seed, lengths, ..load }.requests(REQUESTS / 10)
    });
    show("Zipf 0.9, with new objects and sizes ten times", Comparison::new(ZONE).run(phases));
}
