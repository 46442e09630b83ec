//! The cost of choosing a peer, hashing the key included: `cargo run --release --example balancer`.
//! bench/balancer.py measures the same inside nginx, beside the stock method.

use std::hint::black_box;
use std::time::Instant;

use cache_director::policy::balancer::{PeerIdentity, PeerLayout, PeerState, PeerStatus, Rules};
use cache_director::policy::placement::KeyHash;

const ROUNDS: usize = 7;

fn layout(count: usize, weights: usize) -> PeerLayout {
    let names: Vec<_> = (0..count).map(|it| format!("cache{it}.example:8081")).collect();
    let peers = names.iter().enumerate().map(|(index, name)| PeerIdentity {
        server: name.as_bytes(),
        address: name.as_bytes(),
        weight: 1 + (index % weights) as u32,
    });
    PeerLayout::new(&peers.collect::<Vec<_>>())
}

/// The fastest round's nanoseconds for one choice.
fn measure(layout: &PeerLayout, rules: Rules, condition: impl Fn(usize) -> PeerStatus) -> f64 {
    let conditions: Vec<_> = (0..layout.shares().len()).map(condition).collect();
    let count = (2_000_000 / conditions.len()).min(50_000);
    let keys: Vec<_> = (0..count).map(|it| format!("example.com/img/{it}.jpg")).collect();
    let rounds = (0..ROUNDS).map(|_| {
        let start = Instant::now();
        for key in &keys {
            black_box(rules.choose(layout, KeyHash::of(key.as_bytes()), |it| conditions[it]).ok());
        }
        start.elapsed().as_nanos() as f64 / count as f64
    });
    rounds.fold(f64::INFINITY, f64::min)
}

fn main() {
    let (plain, bounded) = (Rules::default(), Rules { bound: Some(125), rampup: 0 });
    let up = |_| PeerStatus { state: PeerState::Up, active: 4 };
    let tenth_failed = |it| PeerStatus {
        state: if it % 10 == 0 { PeerState::Failed } else { PeerState::Up },
        active: 4,
    };

    println!("| peers | equal weights, ns | four weights | `bound=125` | a tenth failed |");
    println!("|--:|--:|--:|--:|--:|");
    for count in [10, 100, 1000, 10_000] {
        let (equal, weighted) = (layout(count, 1), layout(count, 4));
        println!(
            "| {count} | {:.0} | {:.0} | {:.0} | {:.0} |",
            measure(&equal, plain, up),
            measure(&weighted, plain, up),
            measure(&equal, bounded, up),
            measure(&equal, plain, tenth_failed),
        );
    }
}
