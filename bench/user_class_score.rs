//! Scores the built-in rules of `$user_class` on labelled agents.
//!
//! usage: cargo run --release --example user_class_score -- FOLDER [--mistakes]
//!
//! FOLDER holds bots.txt and humans.txt, one agent a line.
//! The quarter of the lines whose CRC-32 is 3 modulo 4 is held out, so `--mistakes` lists only the
//! rest.

use std::path::Path;
use std::process::ExitCode;
use std::{env, fs};

use cache_director::policy::user_class::{Agent, BuiltIn};

fn main() -> ExitCode {
    let (options, folders): (Vec<_>, Vec<_>) =
        env::args().skip(1).partition(|it| it == "--mistakes");
    let [folder] = &folders[..] else {
        eprintln!("usage: user_class_score FOLDER [--mistakes]");
        return ExitCode::FAILURE;
    };
    let folder = Path::new(folder);
    for (name, are_bots) in [("bots.txt", true), ("humans.txt", false)] {
        match fs::read(folder.join(name)) {
            Ok(text) => score(name, &text, are_bots, !options.is_empty()),
            Err(error) => {
                eprintln!("cannot read {name} in {}: {error}", folder.display());
                return ExitCode::FAILURE;
            }
        }
    }
    ExitCode::SUCCESS
}

fn score(name: &str, text: &[u8], are_bots: bool, list_mistakes: bool) {
    let is_bot = |agent: &[u8]| BuiltIn::get().classify(agent) != Agent::Human;
    let agents =
        text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).filter(|it| !it.is_empty());
    let (tuning, held_out): (Vec<_>, Vec<_>) = agents.partition(|it| crc32fast::hash(it) % 4 != 3);
    if list_mistakes {
        for agent in tuning.iter().filter(|agent| is_bot(agent) != are_bots) {
            println!("{name}: {}", String::from_utf8_lossy(agent));
        }
        return;
    }
    for (part, agents) in [("tuning", tuning), ("held out", held_out)] {
        let (called, all) = (agents.iter().filter(|agent| is_bot(agent)).count(), agents.len());
        let percent = 100.0 * called as f64 / all.max(1) as f64;
        println!("{name:<11}{part:<9}{called:>7} of {all:>6} called bots {percent:>8.3}%");
    }
}
