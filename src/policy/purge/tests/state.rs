//! The state file under power cuts, failed writes and damage.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::policy::purge::codec::{decode_purge, encode_purge};
use crate::policy::purge::journal::format::{HEADER_SIZE, Header, MAX_GENERATION};
use crate::policy::purge::journal_entry::JournalEntry;
use crate::policy::seeded;

/// Purges and compacts until the file fails, and returns the paths whose purge was acknowledged.
fn work(node: &Node) -> Vec<String> {
    let mut acknowledged = Vec::new();
    for n in 0..12 {
        let path = format!("/{}", n % 9);
        if node.purge(url(&path), START + n).is_ok() {
            acknowledged.push(path);
        }
        if n % 4 == 3 {
            _ = node.journal().compact();
        }
    }
    acknowledged
}

/// A file with a snapshot and later commits, a sequence number from before its purges, and their paths.
fn used_file() -> (Vec<u8>, u64, Vec<String>) {
    let file = File::default();
    let node = Node::small(&file);
    let (entry_seq, mut paths) = (node.ledger().seq(), work(&node));
    paths.push("/last".into());
    node.purge(prefix("/la"), START).unwrap();
    (file.contents(), entry_seq, paths)
}

#[test]
fn a_power_cut_at_any_step_loses_no_acknowledged_purge_and_purges_no_more() {
    for steps in 0.. {
        let file = File::default();
        let node = Node::small(&file);
        let entry_seq = node.ledger().seq();
        file.steps_left.set(Some(steps));
        let acknowledged = work(&node);
        assert!(file.unsynced.borrow().len() <= 4);
        for kept in 0..1 << file.unsynced.borrow().len() {
            let left = file.after_power_cut(kept);
            let next = Node::small(&left);
            assert!(!matches!(next.fault, Some(FileFault::Damaged(_))), "{steps} {kept}");
            assert!(
                acknowledged.iter().all(|path| next.is_purged(path, entry_seq)),
                "{steps} {kept}"
            );
            next.purge(url("/after"), START).unwrap();
            let last = Node::small(&left);
            assert_eq!(last.fault, None);
            assert!(last.is_purged("/after", entry_seq) && !last.is_purged("/kept", entry_seq));
        }
        if file.steps_left.get() != Some(0) {
            return assert!(steps > 50 && acknowledged.len() == 12);
        }
    }
}

#[test]
fn a_file_that_works_again_after_failing_at_any_step_is_whole() {
    for steps in 0..80 {
        let file = File::default();
        let node = Node::small(&file);
        let entry_seq = node.ledger().seq();
        file.steps_left.set(Some(steps));
        let mut acknowledged = work(&node);
        file.steps_left.set(None);
        node.purge(url("/after"), START).unwrap();
        acknowledged.push("/after".into());

        let left = file.after_power_cut(0);
        let next = Node::small(&left);
        assert!(acknowledged.iter().all(|path| next.is_purged(path, entry_seq)), "{steps}");
        assert!(!next.is_purged("/kept", entry_seq), "{steps}");
    }
}

#[test]
fn damage_to_any_byte_and_truncation_at_any_length_purge_everything() {
    let (bytes, entry_seq, _) = used_file();
    for at in 0..bytes.len() {
        let mut flipped = bytes.clone();
        flipped[at] ^= 1 << (at % 8);
        for damaged in [flipped, bytes[..at.max(1)].to_vec()] {
            let file = File::holding(damaged);
            let node = Node::load(&file, MIN_SIZE, START + 1000);
            assert!(matches!(node.fault, Some(FileFault::Damaged(_))), "{at}");
            let next = Node::small(&file);
            assert!(next.fault.is_none() && next.is_purged("/kept", entry_seq), "{at}");
        }
    }
}

#[test]
fn a_lost_file_purges_what_was_cached_under_it_even_if_that_now_lies_in_the_future() {
    let (_, entry_seq, _) = used_file();
    for wall in [START + 1, START - 3_600_000] {
        let file = File::default();
        let node = Node::load(&file, MIN_SIZE, wall);
        assert_eq!(state(&node.ledger(), "a/kept", &[], entry_seq, wall), PurgeState::Purged);
    }
}

#[test]
fn two_ledgers_share_a_file() {
    let file = File::default();
    let nodes = [Node::small(&file), Node::load(&file, 3 * MIN_SIZE, START)];
    for n in 0..40 {
        let (writer, reader) = (&nodes[n / 3 % 2], &nodes[1 - n / 3 % 2]);
        let (path, entry_seq) = (format!("/{}", n % 7), reader.ledger().seq());
        writer.purge(url(&path), START).unwrap();
        if n % 5 == 0 {
            writer.journal().compact().unwrap();
        }
        assert!(reader.journal().has_unread() && !writer.journal().has_unread());
        assert_eq!(reader.journal().catch_up(START * 1000), None);
        assert!(reader.is_purged(&path, entry_seq) && !reader.is_purged("/kept", entry_seq));
    }
}

#[test]
fn compaction_bounds_the_file() {
    let file = File::default();
    let node = Node::small(&file);
    for n in 0..100 {
        node.purge(tags(n * 1000..(n + 1) * 1000), START).unwrap();
        if node.journal().is_overgrown() {
            node.journal().compact().unwrap();
        }
        assert!(file.length().unwrap() < (256 << 10) + 3 * MIN_SIZE);
    }
}

#[test]
fn a_file_in_its_last_generations_can_be_compacted() {
    for generation in [MAX_GENERATION - 1, MAX_GENERATION] {
        let (mut bytes, entry_seq, paths) = used_file();
        let header = Header { generation, ..Header::decode(&bytes).unwrap() };
        bytes[..HEADER_SIZE as usize].copy_from_slice(&header.encode());
        let file = File::holding(bytes);
        Node::small(&file).journal().compact().unwrap();
        let node = Node::small(&file);
        assert_eq!(node.fault, None);
        assert!(paths.iter().all(|path| node.is_purged(path, entry_seq)));
    }
}

#[test]
fn a_revision_at_any_limit_leaves_the_next_purge_working() {
    for revision in [1 << 52, 3 << 51, 1 << 53].map(|limit: u64| limit - 1) {
        let file = File::default();
        let node = Node::small(&file);
        let purge = Purge { revision, ..url("/far") };
        let seq = node.ledger().seq() + 1;
        node.journal().commit(&[JournalEntry::Purge { seq, purge }], true).unwrap();
        let node = Node::small(&file);
        let entry_seq = node.ledger().seq();
        node.purge(url("/after"), START).unwrap();
        assert!(
            node.is_purged("/after", entry_seq)
                && Node::small(&file).is_purged("/after", entry_seq)
        );
    }
}

#[test]
fn an_entry_beyond_those_limits_is_damage() {
    let mut purge = url("/late");
    (purge.schedule.start, purge.schedule.over) = ((1 << 42) - 1, 1);
    assert_eq!(decode_purge(&encode_purge(&purge)), None);

    let mut bytes = Vec::from([4]);
    bytes.extend([1, (1 << 53) - 1, 0, 0].map(u64::to_le_bytes).as_flattened());
    assert_eq!(JournalEntry::decode(&mut &bytes[..]), None);
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn any_tail_is_dropped(tail in vec(any::<u8>(), 1..200)) {
        let (bytes, entry_seq, paths) = used_file();
        let file = File::holding([&bytes[..], &tail].concat());
        let node = Node::small(&file);
        prop_assert_eq!(node.fault, Some(FileFault::Torn(tail.len() as u64)));
        prop_assert!(paths.iter().all(|path| node.is_purged(path, entry_seq)));
        prop_assert!(!node.is_purged("/kept", entry_seq) && file.contents() == bytes);
    }

    /// The checksum is made good, so that the entries themselves are read.
    #[test]
    fn any_snapshot_can_be_loaded_and_added_to(changes in vec(any::<(usize, u8)>(), 1..6)) {
        let (mut bytes, ..) = used_file();
        let (head, rest) = bytes[HEADER_SIZE as usize..].split_at_mut(8);
        let body = &mut rest[..u32::from_le_bytes(head[..4].try_into().unwrap()) as usize];
        changes.iter().for_each(|&(at, byte)| body[at % body.len()] = byte);
        head[4..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());

        let file = File::holding(bytes);
        let node = Node::small(&file);
        let entry_seq = node.ledger().seq();
        node.purge(url("/after"), START).unwrap();
        prop_assert!(Node::small(&file).is_purged("/after", entry_seq));
    }
}
