//! A real state file after any damage: no purge that it held may be lost.

#![no_main]

use cache_director_fuzz::ledger::Node;

/// Bytes to write over the file, and where.
type Edit<'a> = (u16, &'a [u8]);

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<Edit>, Option<u16>)| {
    let (shape, edits, length) = input;
    let node = Node::load(Vec::new());
    let entry_seq = node.ledger().seq();
    let paths = Vec::from_iter((0..=shape % 8).map(|number| format!("/{number}")));
    for (number, path) in (0..).zip(&paths) {
        node.purge_path(path);
        if number == shape / 8 {
            node.journal().compact().unwrap();
        }
    }

    let sound = node.file.0.into_inner();
    let mut file = sound.clone();
    for (at, bytes) in edits {
        let at = usize::from(at) % (file.len() + 1);
        file.splice(at..file.len().min(at + bytes.len()), bytes.iter().copied());
    }
    file.truncate(length.map_or(usize::MAX, usize::from));
    // An empty file begins a new ledger, which only a later clock tells from the old one.
    if file.is_empty() {
        return;
    }

    let is_sound = file == sound;
    let node = Node::load(file);
    assert_eq!(node.fault.is_none(), is_sound);
    assert!(paths.iter().all(|path| node.is_purged(path, entry_seq)));
    node.check_next_purge();
});
