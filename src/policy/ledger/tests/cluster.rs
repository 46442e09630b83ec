//! The outbox, and following the stream.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::policy::ledger::entry::encode_purge;
use crate::policy::ledger::stream::{Followed, Item, Position, Reading};
use crate::policy::seeded;

/// The item `id`-0, which follows `after`-0 and purges the path `/id`.
fn item(id: u64, after: u64, sender: &str) -> Item {
    let (after, revision) = (format!("{after}-0"), id.to_string());
    let purge = encode_purge(&Purge { revision: id, ..url(&format!("/{id}")) });
    let fields = ["format", "1", "after", &after, "revision", &revision, "sender", sender, "purge"];
    let fields = [&fields.map(str::as_bytes)[..], &[&purge]].concat();
    Item::parse(format!("{id}-0").as_bytes(), &fields).unwrap()
}

fn follow(node: &Node, items: impl Into<Vec<Item>>) -> Followed {
    let reading = Reading { from: node.ledger().position(), items: items.into() };
    node.commit(START, |batch| reading.add_to(batch, b"me")).unwrap()
}

#[test]
fn a_follower_applies_the_purges_of_others_once() {
    let file = File::default();
    let node = Node::small(&file);
    let (stamp, items) = (node.ledger().stamp(), [item(1, 0, "you"), item(2, 1, "me")]);
    assert_eq!(follow(&node, items.clone()), Followed { received: 1, gap: false });
    assert!(node.is_purged("/1", stamp) && !node.is_purged("/2", stamp));

    let late = Reading { from: Position::default(), items: items.into() };
    assert_eq!(node.commit(START, |batch| late.add_to(batch, b"me")).unwrap(), Followed::default());
    assert_eq!(Node::small(&file).ledger().position(), Position(2, 0));
}

#[test]
fn any_break_in_the_stream_purges_everything_and_a_rewind_is_passed_on() {
    let unreadable = Item::parse(b"11-0", &[b"format", b"2"]).unwrap();
    for (name, next, passed_on) in [
        ("trimmed", item(30, 20, "you"), false),
        ("begun anew", item(30, 0, "you"), false),
        ("unreadable", unreadable, false),
        ("an older copy", item(5, 0, "you"), true),
        ("an older copy that has grown", item(30, 5, "you"), true),
    ] {
        let file = File::default();
        let node = Node::small(&file);
        follow(&node, [item(5, 0, "you"), item(10, 5, "you")]);
        let stamp = node.ledger().stamp();
        assert!(follow(&node, [next]).gap && node.is_purged("/kept", stamp), "{name}");
        assert_eq!(node.ledger().outbox.waiting(), u64::from(passed_on), "{name}");
    }
}

#[test]
fn a_node_with_a_fast_clock_cannot_put_a_purge_off() {
    let file = File::default();
    let node = Node::small(&file);
    let (stamp, mut purge) = (node.ledger().stamp(), over(1000, url("/x")));
    purge.schedule.start = START + 86_400_000;
    node.commit(START, |batch| batch.adopt(purge)).unwrap();
    assert_eq!(standing(&node.ledger(), "a/x", &[], stamp, START + 1000), Standing::Purged);
}

proptest! {
    #![proptest_config(seeded(100))]

    /// A step is the length of a path to purge, how many purges Redis takes, and what follows.
    #[test]
    fn every_purge_is_published_in_order_or_covered_by_one_of_everything(
        steps in vec((0..3000usize, prop_oneof![3 => Just(0), 1 => 1..5usize], 0..8), 1..60),
    ) {
        let file = File::default();
        let (mut node, mut unsent) = (Node::small(&file), Vec::new());
        for (length, taken, then) in steps.into_iter().chain([(9000, usize::MAX, 7)]) {
            let mut purge = url(&"/".repeat(length));
            unsent.push((node.commit(START, |batch| batch.accept(&mut purge, true)).unwrap(), purge));
            match then {
                0 => node.journal().compact().unwrap(),
                1 => node = Node::small(&file),
                _ => {}
            }
            let outbox = node.ledger().outbox;
            for (cut, sent) in outbox.next(taken).into_iter().take(taken) {
                if sent == Purge::everything() {
                    unsent.retain(|it| it.0 > cut);
                } else {
                    prop_assert_eq!(unsent.remove(0), (cut, sent));
                }
                outbox.confirm(cut);
            }
        }
        prop_assert!(unsent.is_empty() && node.ledger().outbox.waiting() == 0);
    }

    #[test]
    fn a_changed_item_is_followed_without_a_fault(changes in vec(any::<(usize, u8)>(), 1..4)) {
        let mut purge = encode_purge(&over(5000, tags(["x", "y"])));
        let length = purge.len();
        changes.iter().for_each(|&(at, byte)| purge[at % length] = byte);
        let fields = ["format", "1", "after", "0-0", "revision", "7", "sender", "you", "purge"];
        let fields = [&fields.map(str::as_bytes)[..], &[&purge]].concat();

        let file = File::default();
        let followed = follow(&Node::small(&file), [Item::parse(b"1-0", &fields).unwrap()]);
        prop_assert_eq!(followed.received + u64::from(followed.gap), 1);
        let next = Node::small(&file);
        prop_assert_eq!((next.finding, next.ledger().position()), (None, Position(1, 0)));
    }
}
