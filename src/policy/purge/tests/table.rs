//! Capacity, the spread of a gradual purge, the clock, and readers beside the writer.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::*;
use crate::policy::purge::plan::Plan;

#[test]
fn a_megabyte_holds_what_the_manual_says() {
    let capacity =
        |clustered| Ledger::new(&Memory::new(16 << 20).0, clustered).occupancy().capacity;
    assert_eq!([capacity(false) / 16, capacity(true) / 16], [30_089, 26_267]);
}

#[test]
fn a_ledger_folds_nothing_until_it_is_two_thirds_full_and_then_the_oldest() {
    let memory = Memory::new(1 << 20);
    let (ledger, capacity) = (memory.ledger(), memory.ledger().occupancy().capacity);
    let purge = |range: std::ops::Range<u64>| {
        range.for_each(|n| _ = record(&ledger, url(&format!("/{n}")), START))
    };
    purge(0..1);
    let oldest = ledger.seq();
    purge(1..capacity * 2 / 3);
    assert_eq!(ledger.occupancy().folded, 0);

    purge(capacity * 2 / 3..capacity * 3);
    let recent = ledger.seq();
    purge(capacity * 3..capacity * 3 + capacity / 2);
    let fill = ledger.occupancy();
    assert_eq!((fill.records, fill.folded), (capacity, capacity * 2 + capacity / 2));
    let purged = |keys: std::ops::Range<u64>, entry_seq| {
        let is_purged = |n: &u64| state(&ledger, &format!("a/{n}"), &[], entry_seq, START);
        keys.filter(|n| is_purged(n) == PurgeState::Purged).count() as u64
    };
    assert_eq!(purged(1..capacity * 3, oldest), capacity * 3 - 1, "no purge is forgotten");
    let bystanders = purged(1_000_000..1_010_000, recent);
    assert!(bystanders < 100, "{bystanders} recent entries of 10,000 were lost to folding");
}

#[test]
fn repeating_a_purge_takes_no_more_room() {
    let memory = Memory::new(MIN_SIZE);
    for n in 0..1000 {
        record(&memory.ledger(), url("/same"), START + n);
        record(&memory.ledger(), over(3_600_000, prefix("/same")), START + n);
    }
    assert!(memory.ledger().occupancy().records <= 9, "{:?}", memory.ledger().occupancy());
}

#[test]
fn a_gradual_purge_outlasts_a_flood_of_instant_ones() {
    let memory = Memory::new(MIN_SIZE);
    let ledger = memory.ledger();
    let slow = record(&ledger, over(3_600_000, prefix("/")), START);
    record(&ledger, tags(0..20_000), START);
    let matches = ledger.explain(&[PurgeKey::new(b"a/x")], 0, START);
    assert!(matches.iter().any(|it| it.revision == slow.revision && !it.folded && !it.due));
}

#[test]
fn each_tenth_of_the_time_takes_a_tenth_of_the_keys() {
    let schedule = over(8 * 3_600_000, prefix("")).schedule;
    let shapes: [fn(u32) -> String; 3] =
        [|n| format!("a/img/{n}.jpg"), |n| format!("a/?p={n}"), |n| format!("host{n}.example/")];
    for shape in shapes {
        let mut tenths = [0; 10];
        for n in 0..200_000 {
            let due_at = schedule.due_at(PurgeKey::new(shape(n).as_bytes()).rollout_hash());
            tenths[(due_at * 10 / u64::from(schedule.over)) as usize] += 1;
        }
        assert!(tenths.iter().all(|count| (19_500..20_500).contains(count)), "{tenths:?}");
    }
}

#[test]
fn a_gradual_purge_goes_on_while_the_wall_clock_is_behind() {
    let memory = Memory::new(MIN_SIZE);
    let ledger = memory.ledger();
    let slow = record(&ledger, over(9000, prefix("")), START);
    let behind = START - 3_600_000;
    let pass =
        |from: u64, to: u64| (from..=to).for_each(|n| ledger.tick(behind + n * 100, 1 + n * 100));
    pass(0, 50);
    assert_eq!(ledger.now(behind), START + 4500);
    pass(50, 100);
    assert!(slow.schedule.is_complete(ledger.now(behind)));
}

#[test]
fn a_reserved_purge_spares_later_fetches_and_the_next_purge_does_not() {
    let file = File::default();
    let node = Node::small(&file);
    let before = node.ledger().fetch_seq();
    let mut plan = Plan { reserved_seq: Some(node.ledger().reserve_seq()), ..url("/a").into() };
    let after = node.ledger().fetch_seq();
    node.commit(START, |batch| batch.accept_plan(&mut plan, false)).unwrap();
    for node in [&node, &Node::small(&file)] {
        assert!(node.is_purged("/a", before) && !node.is_purged("/a", after));
    }
    let latest = (0..9).map(|_| node.ledger().reserve_seq()).max().unwrap();
    node.purge(url("/a"), START).unwrap();
    assert!(node.is_purged("/a", latest));
}

#[test]
fn a_304_cannot_outrun_a_hard_purge() {
    for (soft, expected) in [(false, PurgeState::Purged), (true, PurgeState::Current)] {
        let memory = Memory::new(MIN_SIZE);
        let (ledger, key) = (memory.ledger(), PurgeKey::new(b"a/x"));
        record(&ledger, over(3_600_000, Purge { soft, ..tags(["t"]) }), START);
        let judge = |purpose| ledger.state(&[key], 0, [(&b"xkey"[..], &b"t"[..])], purpose, START);
        assert_eq!(
            [judge(CheckFor::Serving), judge(CheckFor::Revalidation)],
            [PurgeState::Current, expected]
        );
    }
}

#[test]
fn a_reader_never_misses_a_record_that_the_writer_is_moving() {
    let (memory, done) = (Memory::new(MIN_SIZE), AtomicBool::new(false));
    let ledger = memory.ledger();
    record(&ledger, url("/other"), START);
    let entry_seq = ledger.seq();
    record(&ledger, url("/0"), START);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for n in 0..4000 {
                // Each replaces the last in another slot, or folds it.
                record(&ledger, over(n % 2, url("/0")), START + u64::from(n) * 2);
                record(&ledger, tags([n * 2, n * 2 + 1]), START + u64::from(n) * 2 + 1);
            }
            done.store(true, SeqCst);
        });
        let mut revision = 0;
        while !done.load(SeqCst) {
            assert_eq!(state(&ledger, "a/0", &[], entry_seq, START), PurgeState::Purged);
            let before =
                std::mem::replace(&mut revision, ledger.revision(&[PurgeKey::new(b"a/0")], START));
            assert!(before <= revision);
        }
    });
}
