//! One line of a tag header, in each syntax.

#![no_main]

use cache_director::policy::purge::tags::{TagSyntax, each};
use cache_director_fuzz::contains;

fn read(syntax: TagSyntax, line: &[u8]) -> (Vec<Vec<u8>>, bool) {
    let mut tags = Vec::new();
    let is_sound = each(syntax, line, |tag| tags.push(tag.to_vec()));
    assert!(tags.iter().all(|tag| !tag.is_empty()));
    (tags, is_sound)
}

libfuzzer_sys::fuzz_target!(|line: &[u8]| {
    let plain = [
        (TagSyntax::SurrogateKey, " \t"),
        (TagSyntax::Xkey, ", \t"),
        (TagSyntax::CacheTag, ","),
        (TagSyntax::List, ", \t|"),
    ];
    for (syntax, marks) in plain.map(|(syntax, marks)| (syntax, marks.as_bytes())) {
        let (tags, is_sound) = read(syntax, line);
        assert!(is_sound && tags.iter().all(|tag| contains(line, tag)));
        assert!(!tags.concat().iter().any(|byte| marks.contains(byte)));
        // A Surrogate-Key that ends in a comma is given twice, with it and without.
        if syntax == TagSyntax::SurrogateKey && line.contains(&b',') {
            continue;
        }
        assert_eq!(read(syntax, &tags.join(&marks[0])).0, tags);

        let counts = |byte: &&u8| !byte.is_ascii_whitespace() && !marks.contains(byte);
        assert!(tags.concat().iter().filter(counts).eq(line.iter().filter(counts)));
    }

    if let (groups, true) = read(TagSyntax::CacheGroups, line) {
        let quote = |group: &Vec<u8>| {
            let text = str::from_utf8(group).unwrap();
            format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\""))
        };
        let written = Vec::from_iter(groups.iter().map(quote)).join(", ");
        assert_eq!(read(TagSyntax::CacheGroups, written.as_bytes()), (groups, true));
    }
});
