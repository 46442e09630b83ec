//! Simulates clusters of up to 300 caches with the module's own choice of peers, and prints the
//! tables of docs/cluster.md: `cargo run --release --example cluster`. Every run is the same.

use std::collections::{HashSet, VecDeque};

use cache_director::policy::balancer::{
    PeerIdentity, PeerLayout, PeerState, PeerStatus, Route, Rules,
};
use cache_director::policy::placement::{KeyHash, mix};

const KEYS_PER_NODE: usize = 10_000;
const CATALOGUE: usize = 1_000_000;
const REQUESTS: usize = 1_000_000;
/// The key of rank `r` is asked for in proportion to `r` to the minus this.
const ZIPF: f64 = 0.9;

fn layout(nodes: usize) -> PeerLayout {
    let names: Vec<_> = (0..nodes).map(|it| format!("cache{it}.example:8081")).collect();
    let peers = names.iter().map(|it| it.as_bytes());
    PeerLayout::new(
        &peers.map(|it| PeerIdentity { server: it, address: it, weight: 1 }).collect::<Vec<_>>(),
    )
}

fn key(number: usize) -> KeyHash {
    KeyHash::of(format!("example.com/img/{number}.jpg").as_bytes())
}

/// The greatest count over the mean.
fn peak(counts: &[usize]) -> f64 {
    let greatest = counts.iter().max().copied().unwrap_or(0);
    (greatest * counts.len()) as f64 / counts.iter().sum::<usize>() as f64
}

fn percent(part: usize, whole: usize) -> f64 {
    100.0 * part as f64 / whole as f64
}

/// Where keys live, and what moves when the first node fails or another is added.
fn placement(nodes: usize) {
    let (cluster, grown) = (layout(nodes), layout(nodes + 1));
    let keys = nodes * KEYS_PER_NODE;
    let (mut held, mut inherited) = (vec![0; nodes], vec![0; nodes]);
    let (mut to_newcomer, mut elsewhere) = (0, 0);
    for key in (0..keys).map(key) {
        let home = cluster.first(key).expect("a node");
        held[home] += 1;
        if home == 0 {
            inherited[cluster.order(key).nth(1).expect("a second node")] += 1;
        }
        let later = grown.first(key).expect("a node");
        to_newcomer += usize::from(later == nodes);
        elsewhere += usize::from(later != nodes && later != home);
    }
    let growth = (1..nodes).map(|it| percent(inherited[it], held[it])).fold(0.0, f64::max);
    println!(
        "| {nodes} | {:.3}x | {:.2}% | {growth:.2}% | {:.2}% | {elsewhere} |",
        peak(&held),
        percent(held[0], keys),
        percent(to_newcomer, keys),
    );
}

fn popular_keys() -> Vec<KeyHash> {
    let weights = (1..=CATALOGUE).map(|rank| (rank as f64).powf(-ZIPF));
    let sums = weights.scan(0.0, |sum, weight| {
        *sum += weight;
        Some(*sum)
    });
    let sums: Vec<f64> = sums.collect();
    let draws = (1..=REQUESTS as u64).map(|it| mix(it) as f64 / u64::MAX as f64);
    draws.map(|draw| key(sums.partition_point(|&sum| sum < draw * sums[CATALOGUE - 1]))).collect()
}

/// One front that keeps `concurrency` requests active, each for the same time.
fn traffic(requests: &[KeyHash], nodes: usize, bound: Option<u32>, concurrency: usize) {
    let (cluster, rules) = (layout(nodes), Rules { bound, rampup: 0 });
    let (mut active, mut served) = (vec![0; nodes], vec![0; nodes]);
    let (mut open, mut copies, mut spills) = (VecDeque::new(), HashSet::new(), 0);
    for &key in requests {
        let condition = |it: usize| PeerStatus { state: PeerState::Up, active: active[it] };
        let choice = rules.choose(&cluster, key, condition).expect("a node");
        active[choice.peer] += 1;
        served[choice.peer] += 1;
        spills += usize::from(choice.route == Route::Spill);
        copies.insert((key.0, choice.peer));
        open.push_back(choice.peer);
        if open.len() == concurrency {
            active[open.pop_front().expect("a request")] -= 1;
        }
    }
    let distinct = copies.iter().map(|(key, _)| key).collect::<HashSet<_>>().len();
    let setting = bound.map_or("none | any".into(), |bound| format!("{bound} | {concurrency}"));
    println!(
        "| {nodes} | {setting} | {:.2}x | {:.1}% | {:.2} |",
        peak(&served),
        percent(spills, requests.len()),
        copies.len() as f64 / distinct as f64,
    );
}

fn main() {
    println!(
        "| nodes | fullest node | one fails: keys moved | most that a survivor grows \
         | one is added: keys moved to it | to others |\n|--:|--:|--:|--:|--:|--:|"
    );
    [10, 30, 100, 300].into_iter().for_each(placement);

    println!(
        "\n| nodes | `bound` | active requests | busiest node | requests spilled | copies of a key |\n\
         |--:|--:|--:|--:|--:|--:|"
    );
    let requests = popular_keys();
    for nodes in [10, 100, 300] {
        traffic(&requests, nodes, None, 1);
        for (bound, per_node) in [(125, 1), (125, 10), (200, 1), (200, 10)] {
            traffic(&requests, nodes, Some(bound), nodes * per_node);
        }
    }
}
