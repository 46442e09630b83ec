use std::sync::LazyLock;

use proptest::prelude::*;

use super::*;
use crate::policy::seeded;

static URLS: LazyLock<Vec<KeyHash>> = LazyLock::new(|| {
    (0..1_000_000).map(|n| KeyHash::of(format!("/video/{n}/seg.mp4").as_bytes())).collect()
});

fn disks(weights: &[u32]) -> Vec<Member> {
    let member =
        |(n, weight): (usize, &u32)| Member::new(format!("d{}", n + 1).as_bytes(), *weight);
    weights.iter().enumerate().map(member).collect()
}

fn home(members: &[Member], key: KeyHash) -> usize {
    first(members, key, |_| true).unwrap()
}

fn assert_near(count: usize, share: f64, tolerance: f64) {
    assert!((count as f64 / share - 1.0).abs() < tolerance, "{count} against {share}");
}

#[test]
fn every_disk_is_within_one_percent_of_its_share() {
    for weights in [&[1; 10][..], &[1, 2, 3, 4]] {
        let members = disks(weights);
        let mut counts = vec![0; weights.len()];
        URLS.iter().for_each(|&key| counts[home(&members, key)] += 1);
        println!("{counts:?}");
        let total: u32 = weights.iter().sum();
        for (count, weight) in counts.into_iter().zip(weights) {
            assert_near(count, 1e6 * f64::from(*weight) / f64::from(total), 0.01);
        }
    }
}

#[test]
fn a_dead_disks_keys_spread_evenly_and_no_other_moves() {
    let members = disks(&[1; 10]);
    let mut counts = [0; 10];
    for &key in URLS.iter() {
        let (before, after) = (home(&members, key), first(&members, key, |n| n != 0).unwrap());
        if before == 0 {
            counts[after] += 1;
        } else {
            assert_eq!(before, after);
        }
    }
    println!("{counts:?}");
    let share = counts.iter().sum::<usize>() as f64 / 9.0;
    counts[1..].iter().for_each(|&count| assert_near(count, share, 0.03));
}

#[test]
fn an_eleventh_disk_takes_only_its_share() {
    let members = disks(&[1; 11]);
    let moved: Vec<usize> = (URLS.iter())
        .map(|&key| (home(&members[..10], key), home(&members, key)))
        .filter_map(|(before, after)| (before != after).then_some(after))
        .collect();
    println!("{}", moved.len());
    assert!(moved.iter().all(|&disk| disk == 10));
    assert_near(moved.len(), 1e6 / 11.0, 0.01);
}

#[test]
fn recorded_vectors_hold() {
    // The start of the published BLAKE3 hash of no input.
    assert_eq!(KeyHash::of(b"").0.to_le_bytes(), [0xaf, 0x13, 0x49, 0xb9, 0xf5, 0xf9, 0xa1, 0xa6]);
    let lines: Vec<&str> = include_str!("vectors.txt").lines().skip(1).collect();
    assert_eq!(lines.len(), 40);
    for line in lines {
        let [weights, order, key] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!() };
        let weights: Vec<u32> = weights.split(',').map(|w| w.parse().unwrap()).collect();
        let found = permutation(&disks(&weights), KeyHash::of(key.as_bytes()));
        let found: Vec<String> = found.iter().map(|n| format!("d{}", n + 1)).collect();
        assert_eq!(found.join(","), order, "{line}");
    }
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn listing_order_is_irrelevant(weights in prop::collection::vec(1..5u32, 1..12), key: u64) {
        let members = disks(&weights);
        let reversed: Vec<Member> = members.iter().rev().copied().collect();
        let mirrored = permutation(&reversed, KeyHash(key));
        let mirrored: Vec<usize> = mirrored.iter().map(|n| members.len() - 1 - n).collect();
        prop_assert_eq!(permutation(&members, KeyHash(key)), mirrored);
    }

    #[test]
    fn failover_follows_the_permutation(
        weights in prop::collection::vec(1..=MAX_WEIGHT, 1..12), key: u64, alive: u16,
    ) {
        let members = disks(&weights);
        let usable = |n: usize| alive & (1 << n) != 0;
        let expected = permutation(&members, KeyHash(key)).into_iter().find(|&n| usable(n));
        prop_assert_eq!(first(&members, KeyHash(key), usable), expected);
    }

    #[test]
    fn the_logarithm_is_close_and_monotone(draw: u64, shift in 0..64u32, step in 0..1u64 << 57) {
        let draw = (draw >> shift).max(1);
        let exact = 64.0 - (draw as f64).log2();
        prop_assert!((negative_log2(draw) as f64 / 2f64.powi(40) - exact).abs() < 1e-5);
        prop_assert!(negative_log2(draw.saturating_add(step >> shift)) <= negative_log2(draw));
    }
}
