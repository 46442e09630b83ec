use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::policy::placement::{Member, permutation};
use crate::policy::seeded;

const UP: PeerStatus = PeerStatus { state: PeerState::Up, active: 0 };

/// Reads `server[@address][*weight]`.
fn identity(text: &str) -> PeerIdentity<'_> {
    let (name, weight) = text.split_once('*').unwrap_or((text, "1"));
    let (server, address) = name.split_once('@').unwrap_or((name, name));
    PeerIdentity {
        server: server.as_bytes(),
        address: address.as_bytes(),
        weight: weight.parse().unwrap(),
    }
}

fn layout(peers: &[impl AsRef<str>]) -> PeerLayout {
    PeerLayout::new(&peers.iter().map(|it| identity(it.as_ref())).collect::<Vec<_>>())
}

fn named(weights: &[u32]) -> Vec<String> {
    weights.iter().enumerate().map(|(it, weight)| format!("10.0.0.{it}:80*{weight}")).collect()
}

fn keys(count: u32) -> impl Iterator<Item = KeyHash> {
    (0..count).map(|it| KeyHash::of(format!("/img/{it}.jpg").as_bytes()))
}

fn with(peer: usize, state: PeerState) -> impl Fn(usize) -> PeerStatus {
    move |it| if it == peer { PeerStatus { state, active: 0 } } else { UP }
}

fn assert_near(count: u32, expected: f64, tolerance: f64) {
    assert!((f64::from(count) / expected - 1.0).abs() < tolerance, "{count} is not {expected}");
}

#[test]
fn recorded_vectors() {
    let lines = include_str!("vectors.txt").lines().filter(|line| !line.starts_with('#'));
    let checked = lines.map(|line| {
        let [peers, order, key] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!() };
        let layout = layout(&peers.split(',').collect::<Vec<_>>());
        let found: Vec<_> =
            layout.order(KeyHash::of(key.as_bytes())).map(|it| it.to_string()).collect();
        assert_eq!(found.join(","), order, "{line}");
    });
    assert_eq!(checked.count(), 40);
}

#[test]
fn a_million_keys_spread_evenly_and_only_a_dead_peers_move() {
    let (layout, rules) = (layout(&named(&[1; 10])), Rules::default());
    let (mut held, mut inherited) = ([0; 10], [0; 10]);
    for key in keys(1_000_000) {
        let before = rules.choose(&layout, key, |_| UP).unwrap();
        let after = rules.choose(&layout, key, with(3, PeerState::Failed)).unwrap();
        held[before.peer] += 1;
        if before.peer == 3 {
            assert_eq!(after.route, Route::Failover);
            inherited[after.peer] += 1;
        } else {
            assert_eq!(after, before);
        }
    }
    held.iter().for_each(|&count| assert_near(count, 100_000.0, 0.01));
    assert_eq!(inherited[3], 0);
    for peer in (0..10).filter(|&peer| peer != 3) {
        assert_near(inherited[peer], f64::from(held[3]) / 9.0, 0.03);
    }
}

#[test]
fn a_name_has_its_weight_and_its_addresses_split_it() {
    let several = layout(&["a*2", "b@1", "b@2", "b@3", "c"]);
    let one = layout(&["a*2", "b@9", "c"]);
    let mut held = [0; 5];
    for key in keys(120_000) {
        let peer = several.first(key).unwrap();
        held[peer] += 1;
        assert_eq!(one.first(key), Some([0, 1, 1, 1, 2][peer]));
    }
    for (count, expected) in held.into_iter().zip([6.0, 1.0, 1.0, 1.0, 3.0]) {
        assert_near(count, expected * 10_000.0, 0.03);
    }
    assert_eq!(several.shares(), [131_072, 21_845, 21_845, 21_845, 65_536]);
}

#[test]
fn a_hot_key_overflows_to_its_next_peers_within_the_bound() {
    let (layout, rules) = (layout(&named(&[1; 10])), Rules { bound: Some(125), rampup: 0 });
    let hot = KeyHash::of(b"/hot");
    let order: Vec<_> = layout.order(hot).collect();
    let mut active = [0; 10];
    for (sent, key) in keys(500).flat_map(|cold| [hot, cold]).enumerate() {
        let limit = ((sent as u64 + 1) * 125).div_ceil(1000);
        let choice =
            rules.choose(&layout, key, |it| PeerStatus { active: active[it], ..UP }).unwrap();
        if key == hot {
            assert_eq!(Some(&choice.peer), order.iter().find(|&&it| active[it] < limit));
            assert_eq!(choice.route == Route::Spill, choice.peer != order[0]);
        }
        active[choice.peer] += 1;
        assert!(active[choice.peer] <= limit);
    }
    assert_eq!(active[order[0]], 125);
}

#[test]
fn keys_come_back_evenly_over_the_ramp_and_stay() {
    let (layout, rules) = (layout(&named(&[1; 4])), Rules { bound: None, rampup: 1000 });
    let mut back = [0; 5];
    for key in keys(80_000) {
        let home = layout.first(key).unwrap();
        let stand_in = rules.choose(&layout, key, with(0, PeerState::Failed)).unwrap().peer;
        let peers = [0, 250, 500, 750, 1000].map(|since| {
            rules.choose(&layout, key, with(0, PeerState::Returned(since))).unwrap().peer
        });
        assert!(peers.iter().all(|it| [home, stand_in].contains(it)) && peers[4] == home);
        assert!(peers.is_sorted_by_key(|&it| it == home));
        peers.iter().zip(&mut back).for_each(|(&peer, count)| *count += u32::from(peer == 0));
    }
    assert!(back[0] < 50);
    (1..5).for_each(|step| assert_near(back[step], 5000.0 * step as f64, 0.04));
}

#[test]
fn peers_that_return_together_keep_their_keys() {
    let (layout, rules) = (layout(&named(&[1; 4])), Rules { bound: None, rampup: 1000 });
    for key in keys(1000) {
        let choice =
            rules.choose(&layout, key, |_| PeerStatus { state: PeerState::Returned(300), ..UP });
        assert_eq!(choice, Ok(ChosenPeer { peer: layout.first(key).unwrap(), route: Route::Home }));
    }
}

#[test]
fn with_no_peer_the_route_to_a_backup_is_told() {
    let choose = |peers: &[&str], state| {
        Rules::default().choose(&layout(peers), KeyHash(1), |_| PeerStatus { state, active: 0 })
    };
    assert_eq!(choose(&[], PeerState::Up), Err(Route::Home));
    assert_eq!(choose(&["a"], PeerState::Down), Err(Route::Home));
    assert_eq!(choose(&["a"], PeerState::Failed), Err(Route::Failover));
    assert_eq!(choose(&["a"], PeerState::Full), Err(Route::Spill));
}

fn any_condition() -> impl Strategy<Value = PeerStatus> {
    let states = [
        PeerState::Up,
        PeerState::Up,
        PeerState::Returned(500),
        PeerState::Full,
        PeerState::Failed,
        PeerState::Down,
    ];
    (prop::sample::select(states.to_vec()), 0..50u64)
        .prop_map(|(state, active)| PeerStatus { state, active })
}

proptest! {
    #![proptest_config(seeded(1024))]

    #[test]
    fn the_order_is_that_of_disks(weights in vec(1..5u32, 1..40), key: u64) {
        let (peers, key) = (named(&weights), KeyHash(key));
        let members: Vec<_> =
            peers.iter().map(|it| identity(it)).map(|it| Member::new(it.server, it.weight)).collect();
        prop_assert_eq!(layout(&peers).order(key).collect::<Vec<_>>(), permutation(&members, key));
    }

    #[test]
    fn the_order_of_lines_does_not_matter(
        (peers, shuffled) in vec("[a-e]@[1-3]\\*[1-3]", 1..12)
            .prop_flat_map(|it| (Just(it.clone()), Just(it).prop_shuffle())),
        key: u64,
    ) {
        let order = |peers: &[String]| -> Vec<String> {
            layout(peers).order(KeyHash(key)).map(|it| peers[it].clone()).collect()
        };
        prop_assert_eq!(order(&peers), order(&shuffled));
        prop_assert_eq!(layout(&peers).first(KeyHash(key)), layout(&peers).order(KeyHash(key)).next());
    }

    #[test]
    fn failover_follows_the_order(conditions in vec(any_condition(), 1..60), key: u64) {
        let (layout, key) = (layout(&named(&vec![1; conditions.len()])), KeyHash(key));
        let choice = Rules::default().choose(&layout, key, |it| conditions[it]);
        let expected = layout.order(key).find(|&it| conditions[it].state.is_usable());
        prop_assert_eq!(choice.ok().map(|it| it.peer), expected);
    }

    #[test]
    fn no_rule_fails_a_request_or_passes_the_bound(
        peers in vec((1..5u32, any_condition()), 1..20), bound in 100..200u32, key: u64,
    ) {
        let (weights, conditions): (Vec<_>, Vec<_>) = peers.iter().copied().unzip();
        let rules = Rules { bound: Some(bound), rampup: 1000 };
        let choice = rules.choose(&layout(&named(&weights)), KeyHash(key), |it| conditions[it]);
        let usable = || peers.iter().filter(|(_, it)| it.state.is_usable());
        prop_assert_eq!(choice.is_ok(), usable().count() > 0);
        if let Ok(ChosenPeer { peer, .. }) = choice {
            let requests = 1 + usable().map(|(_, it)| it.active).sum::<u64>();
            let whole: u32 = usable().map(|(weight, _)| weight * 100).sum();
            let limit = (requests * u64::from(bound * weights[peer])).div_ceil(whole.into());
            prop_assert!(conditions[peer].state.is_usable() && conditions[peer].active < limit);
        }
    }
}
