//! Remembers what was decided for the agents seen lately. Most requests come from a few hundred.

use xxhash_rust::xxh3::xxh3_64;

const SLOTS: usize = 1024;
/// Longer agents are judged every time. They carry a phone's details and seldom repeat.
const MAX_LENGTH: usize = 216;

#[derive(Clone, Copy)]
struct Slot<T> {
    answer: Option<T>,
    rules: usize,
    length: usize,
    agent: [u8; MAX_LENGTH],
}

/// A table of fixed size. Agents are compared whole, so a collision costs time and nothing else.
pub struct Memo<T>(Box<[Slot<T>]>);

impl<T: Copy> Default for Memo<T> {
    fn default() -> Self {
        Self(vec![Slot { answer: None, rules: 0, length: 0, agent: [0; MAX_LENGTH] }; SLOTS].into())
    }
}

impl<T: Copy> Memo<T> {
    /// The remembered answer for this agent under the rules numbered `rules`, or else `judge`'s.
    #[inline]
    pub fn recall(&mut self, rules: usize, agent: &[u8], judge: impl FnOnce() -> T) -> T {
        if agent.len() > MAX_LENGTH {
            return judge();
        }
        let slot = &mut self.0[(xxh3_64(agent) as usize ^ rules) % SLOTS];
        if let Some(answer) = slot.answer
            && (slot.rules, slot.length) == (rules, agent.len())
            && slot.agent[..agent.len()] == *agent
        {
            return answer;
        }
        let answer = judge();
        (slot.answer, slot.rules, slot.length) = (Some(answer), rules, agent.len());
        slot.agent[..agent.len()].copy_from_slice(agent);
        answer
    }
}
