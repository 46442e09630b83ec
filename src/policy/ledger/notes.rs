//! Descriptions of the gradual purges under way, for reports. Records hold no text.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::purge::{Purge, Schedule};
use super::{from_words, to_words};

const COUNT: usize = 32;
/// The revision, which is zero while the rest changes; the start; the other fields; the text.
const NOTE_WORDS: usize = 32;
const MAX_TEXT: usize = (NOTE_WORDS - 3) * 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    pub revision: u64,
    pub schedule: Schedule,
    pub soft: bool,
    /// The start of `Purge::describe`.
    pub text: Vec<u8>,
}

impl From<&Purge> for Note {
    fn from(purge: &Purge) -> Self {
        let mut text = purge.describe();
        text.truncate(MAX_TEXT);
        Self { revision: purge.revision, schedule: purge.schedule, soft: purge.soft, text }
    }
}

#[derive(Clone, Copy)]
pub struct Notes<'a>(pub(super) &'a [AtomicU64]);

impl Notes<'_> {
    pub(super) const WORDS: usize = COUNT * NOTE_WORDS;

    fn read(place: &[AtomicU64]) -> Option<Note> {
        let [revision, start, fields] = [0, 1, 2].map(|index| place[index].load(SeqCst));
        let words = place[3..].iter().map(|word| word.load(SeqCst));
        let text = from_words(words, (fields >> 33) as usize);
        let (schedule, soft) = (Schedule { start, over: fields as u32 }, fields >> 32 & 1 != 0);
        (revision != 0 && place[0].load(SeqCst) == revision).then_some(Note {
            revision,
            schedule,
            soft,
            text,
        })
    }

    /// Takes the place of the note that ends first, if this one ends later.
    pub(super) fn add(&self, note: &Note) {
        let places: Vec<_> = self.0.chunks(NOTE_WORDS).map(|it| (it, Self::read(it))).collect();
        let end = |held: &Option<Note>| held.as_ref().map_or(0, |held| held.schedule.end());
        // The cluster may give a purge a later revision than its own node did.
        let is_same = |held: &Note| held.schedule == note.schedule && held.text == note.text;
        let same = places.iter().find(|it| it.1.as_ref().is_some_and(is_same));
        let Some((place, held)) = same.or(places.iter().min_by_key(|it| end(&it.1))) else {
            return;
        };
        if end(held) > note.schedule.end() {
            return;
        }
        let text = &note.text[..note.text.len().min(MAX_TEXT)];
        let fields =
            u64::from(note.schedule.over) | u64::from(note.soft) << 32 | (text.len() as u64) << 33;
        let words = [0, note.schedule.start, fields].into_iter().chain(to_words(text));
        place.iter().zip(words).for_each(|(word, value)| word.store(value, SeqCst));
        place[0].store(note.revision, SeqCst);
    }

    /// The purges not yet complete, oldest first.
    pub fn running(&self, now: u64) -> Vec<Note> {
        let notes = self.0.chunks(NOTE_WORDS).filter_map(Self::read);
        let mut running: Vec<_> = notes.filter(|note| !note.schedule.is_complete(now)).collect();
        running.sort_by_key(|note| note.revision);
        running
    }
}
