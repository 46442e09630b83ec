//! Items of the cluster's stream, a line each: id, after, revision and purge, parted by spaces.

#![no_main]

use cache_director::policy::purge::codec::{decode_purge, encode_purge};
use cache_director::policy::purge::model::StreamId;
use cache_director::policy::purge::stream::{StreamItem, StreamRead};
use cache_director_fuzz::ledger::Node;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let node = Node::load(Vec::new());
    for line in input.split(|&byte| byte == b'\n').take(8) {
        let mut parts = line.splitn(4, |&byte| byte == b' ');
        let [id, after, revision, purge] = [(); 4].map(|()| parts.next().unwrap_or_default());
        let decoded = decode_purge(purge);
        assert!(decoded.as_ref().is_none_or(|it| encode_purge(it) == purge));
        let fields: [&[u8]; 10] = [
            b"format",
            b"1",
            b"after",
            after,
            b"revision",
            revision,
            b"sender",
            b"b",
            b"purge",
            purge,
        ];
        let Some(item) = StreamItem::parse(id, &fields) else { continue };

        let ledger = node.ledger();
        let (from, entry_seq, newest) = (ledger.position(), ledger.seq(), ledger.newest_revision());
        let reading = StreamRead { from, items: vec![item] };
        let applied = node.commit(|batch| reading.add_to(batch, b"a"));

        // An item is applied, or is empty, or everything is purged in its place.
        assert!(applied.gap || StreamId::parse(after) == Some(from));
        assert!(applied.gap || applied.received == 1 || purge.is_empty());
        assert!(
            !applied.gap || node.is_purged("/any", entry_seq) && ledger.newest_revision() > newest
        );
        assert_eq!(Some(ledger.position()), StreamId::parse(id));
    }
    node.check_next_purge();
});
