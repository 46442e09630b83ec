//! Writes what follows the index in an aggregated block.

use super::aggregate::{self, Aggregate};
use super::block::{COLUMN_HEAD_WORDS, MINUTE, NO_MINUTES};
use super::field::Field;
use super::span::TimeSpan;

/// `aggregates` has one of each field for each row of `index`.
pub fn write(
    span: TimeSpan,
    fields: &[Field],
    index: &[u64],
    aggregates: &[Aggregate],
    words: &mut Vec<u64>,
) {
    let content = words.len();
    let aggregates = Vec::from_iter(aggregates.iter().map(|it| it.rounded()));
    let seconds = Rows { fields, index: index.to_vec(), aggregates };
    seconds.write(true, words);

    let minutes = (span.length > MINUTE && !span.is_tail()).then(|| seconds.by_minute());
    match minutes.filter(|it| 2 * it.index.len() <= index.len()) {
        Some(minutes) => {
            let start = words.len() - content;
            words.extend([0, minutes.index.len() as u64]);
            words.extend(&minutes.index);
            // Packing would drop the rounding errors of their sums.
            minutes.write(false, words);
            words.push(start as u64);
        }
        None => words.push(NO_MINUTES),
    }
}

struct Rows<'a> {
    fields: &'a [Field],
    index: Vec<u64>,
    aggregates: Vec<Aggregate>,
}

impl Rows<'_> {
    fn by_minute(&self) -> Self {
        let width = self.fields.len();
        let (mut index, mut aggregates) = (Vec::new(), Vec::new());
        for (place, &row) in self.index.iter().enumerate() {
            let minute = (row >> 32) / MINUTE * MINUTE;
            if index.pop_if(|last| *last >> 32 == minute).is_none() {
                aggregates.resize(aggregates.len() + width, Aggregate::default());
            }
            let sums = &mut aggregates[index.len() * width..];
            let values = self.fields.iter().zip(&self.aggregates[place * width..]);
            for (sum, (field, &aggregate)) in sums.iter_mut().zip(values) {
                sum.add(field.function, aggregate);
            }
            index.push(minute << 32 | u64::from(row as u32));
        }
        Self { fields: self.fields, index, aggregates }
    }

    /// Appends the heads and the columns.
    fn write(&self, may_pack: bool, words: &mut Vec<u64>) {
        let content = words.len();
        words.resize(content + self.fields.len() * COLUMN_HEAD_WORDS, 0);
        for (place, field) in self.fields.iter().enumerate() {
            let rows = self.aggregates[place..].iter().step_by(self.fields.len()).copied();
            let (start, mut before) = (words.len(), 0);
            words.extend(rows.clone().zip(&self.index).map_while(|(aggregate, &row)| {
                let members = row as u32 - std::mem::replace(&mut before, row as u32);
                aggregate.pack(field.function, members.into()).filter(|_| may_pack)
            }));
            let is_wide = words.len() - start < self.index.len();
            if is_wide {
                words.truncate(start);
                words.extend(rows.clone().flat_map(Aggregate::to_words));
            }

            let mut whole = Aggregate::default();
            rows.for_each(|aggregate| whole.add(field.function, aggregate));
            let head = &mut words[content + place * COLUMN_HEAD_WORDS..];
            head[0] = ((start - content) as u64) << 1 | u64::from(is_wide);
            head[1..=aggregate::WORDS].copy_from_slice(&whole.to_words());
        }
    }
}
