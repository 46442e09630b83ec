//! Tells people from bots by the shape of a User-Agent, in one pass and without allocating.
//!
//! Bots are countless and browsers are alike, so an agent must look like a browser to be a person,
//! and then must not give itself away. `rules.txt` has the vocabulary for both.

use std::sync::LazyLock;

use aho_corasick::automaton::{Automaton, StateID};
use aho_corasick::dfa::DFA;
use aho_corasick::{Anchored, MatchKind};

use super::rules::{self, Kind, Rule};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Agent<'a> {
    Human,
    /// With its name, which is empty if it is not known.
    Bot(&'a str),
}

/// The built-in rules, compiled.
pub struct BuiltIn {
    automaton: DFA,
    start: StateID,
    rules: Vec<Rule>,
}

/// What the rules found so far say of an agent.
#[derive(Default)]
struct Evidence {
    opening: bool,
    engine: bool,
    device: bool,
    likeness: bool,
    legacy: bool,
    appliance: bool,
    mark: bool,
    hint: bool,
    /// Where the name of a phone or an app ends.
    model_end: usize,
    /// Where an old browser's add-ons end.
    add_ons_end: usize,
}

impl Evidence {
    #[inline]
    fn add(&mut self, kind: Kind, agent: &[u8], start: usize, end: usize) {
        match kind {
            Kind::Name | Kind::Mark => self.mark = true,
            Kind::Trade => self.hint |= start >= self.model_end,
            Kind::Hint => self.hint |= start >= self.model_end.max(self.add_ons_end),
            Kind::Plain => {}
            Kind::Likeness => self.likeness = true,
            Kind::Opening => self.opening = true,
            Kind::Engine => self.engine = true,
            Kind::Legacy => {
                (self.engine, self.legacy) = (true, true);
                extend_to_bracket(&mut self.add_ons_end, agent, end);
            }
            Kind::Android => {
                self.device = true;
                extend_to_bracket(&mut self.model_end, agent, end);
            }
            Kind::Device => self.device = true,
            Kind::Appliance => self.appliance = true,
            Kind::App => self.model_end = agent.len(),
        }
    }

    fn is_human(&self) -> bool {
        let is_browser = self.device || self.opening && self.engine;
        let is_suspect = self.hint || self.likeness && !self.legacy;
        !self.mark && (self.appliance || is_browser && !is_suspect)
    }
}

impl BuiltIn {
    /// The first call compiles the rules, which takes a few milliseconds.
    pub fn get() -> &'static Self {
        static COMPILED: LazyLock<BuiltIn> = LazyLock::new(BuiltIn::compile);
        &COMPILED
    }

    fn compile() -> Self {
        let rules = rules::built_in();
        let automaton = DFA::builder()
            .ascii_case_insensitive(true)
            .match_kind(MatchKind::LeftmostLongest)
            .prefilter(false)
            .build(rules.iter().map(|rule| rule.text))
            .expect("the built-in rules are far below the automaton's limits");
        let start = automaton.start_state(Anchored::No).expect("it is built unanchored");
        Self { automaton, start, rules }
    }

    pub fn judge(&self, agent: &[u8]) -> Agent<'static> {
        let mut seen = Evidence::default();
        let mut from = 0;
        while let Some((rule, length)) = self.find(&agent[from..]) {
            let end = from + length;
            let start = end - rule.text.len();
            if !rule.fits(agent, start, end) {
                from = start + 1;
                continue;
            }
            from = end;
            if rule.kind == Kind::Name {
                return Agent::Bot(rule.text.trim_end_matches('/'));
            }
            seen.add(rule.kind, agent, start, end);
        }
        if seen.is_human() { Agent::Human } else { Agent::Bot("") }
    }

    /// The first rule in the text, and where it ends. With a loop of its own for the bytes that
    /// match nothing, this takes about half the instructions of the crate's search.
    #[inline(never)]
    fn find(&self, text: &[u8]) -> Option<(&Rule, usize)> {
        let (automaton, mut bytes) = (&self.automaton, text.iter());
        let (mut state, mut found) = (self.start, None);
        // Without a prefilter, a special state is either dead or a match.
        while bytes.any(|&byte| {
            state = automaton.next_state(Anchored::No, state, byte);
            automaton.is_special(state)
        }) && !automaton.is_dead(state)
        {
            found = Some((state, text.len() - bytes.len()));
        }
        found.map(|(state, end)| (&self.rules[automaton.match_pattern(state, 0)], end))
    }
}

/// Moves `limit` to the end of the brackets around `from`. No stretch is searched twice.
fn extend_to_bracket(limit: &mut usize, agent: &[u8], from: usize) {
    if from > *limit {
        *limit = from + bracket_length(&agent[from..]);
    }
}

/// How far it is to the bracket that closes the present one.
fn bracket_length(rest: &[u8]) -> usize {
    let mut depth = 0_usize;
    for index in memchr::memchr2_iter(b'(', b')', rest) {
        match (rest[index], depth) {
            (b')', 0) => return index,
            (b')', _) => depth -= 1,
            _ => depth += 1,
        }
    }
    rest.len()
}
