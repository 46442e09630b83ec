//! Redis's replies, which must read alike however they are cut into pieces.

#![no_main]

use cache_director::policy::redis::decode::{Decoder, Token};
use cache_director::policy::redis::{Assembler, Commands, Reply};

/// The replies, and whether anything malformed followed them.
fn read(input: &[u8], piece: usize) -> (Vec<Reply>, bool) {
    let (mut decoder, mut assembler) = (Decoder::default(), Assembler::default());
    let (mut replies, mut start, mut end) = (Vec::new(), 0, 0);
    loop {
        match decoder.next(&input[start..end]) {
            Ok(Some((token, length))) => {
                assert!(length >= 3 && input[start..start + length].ends_with(b"\r\n"));
                if let (Token::Text(text), b'$') = (token, input[start]) {
                    assert!(input[..start + length - 2].ends_with(text));
                }
                let reply = assembler.push(token);
                assert_eq!(reply.is_some(), decoder.is_between_replies());
                replies.extend(reply);
                start += length;
            }
            Ok(None) if end < input.len() => end = input.len().min(end + piece),
            Ok(None) => return (replies, false),
            Err(_) => return (replies, true),
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let whole = read(input, input.len());
    for piece in [1, 5] {
        let (replies, is_malformed) = read(input, piece);
        assert_eq!(replies, whole.0);
        // A length that is too large may be refused before its line has ended.
        assert!(is_malformed || !whole.1);
    }

    let echo = Reply::Array(vec![Reply::Text(b"ECHO".into()), Reply::Text(input.into())]);
    assert_eq!(read(Commands::one(&[b"ECHO", input]).wire(), 7), (vec![echo], false));
});
