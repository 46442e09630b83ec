//! The cluster's stream of purges, as it is kept in Redis.
//!
//! Each item names the one before it, so a follower can tell when it has missed any, whether the
//! stream was trimmed, deleted or put back from an older copy.

use std::fmt::{self, Display};

use super::batch::Batch;
use super::entry::{MAX_MICROS, decode_purge};
use super::purge::Purge;

/// Adds purges to the stream, which it begins if there is none, and returns the last item's id
/// followed by each purge's revision.
///
/// The keys are the stream and the sender's newest cut, by which a purge sent twice is added once.
/// The arguments are the stream's length and the sender, then each purge's cut, revision and bytes.
/// Revisions are made to rise along the stream, so that each purge changes `$cache_revision`.
pub const PUBLISH: &str = r"
local last = redis.call('XREVRANGE', KEYS[1], '+', '-', 'COUNT', 1)[1]
local id, newest = '0-0', 0
local function add(sender, purge)
  id = redis.call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[1], '*', 'format', '1', 'after', id,
    'revision', string.format('%.0f', newest), 'sender', sender, 'purge', purge)
end
if last then
  id, newest = last[1], tonumber(last[2][6]) or 0
  if not (newest >= 0 and newest < 2^52) then newest = 0 end
else
  local time = redis.call('TIME')
  newest = time[1] * 1000000 + time[2]
  add('', '')
end
local sent, reply = tonumber(redis.call('GET', KEYS[2])) or 0, {''}
for i = 3, #ARGV, 3 do
  local revision = 0
  if tonumber(ARGV[i]) > sent then
    newest = math.max(newest + 1, tonumber(ARGV[i + 1]))
    revision = newest
    add(ARGV[2], ARGV[i + 2])
    redis.call('SET', KEYS[2], ARGV[i], 'EX', 86400)
  end
  reply[#reply + 1] = revision
end
reply[1] = id
return reply
";

/// The id of an item. The default lies before every item.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub u64, pub u64);

impl Position {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let (time, count) = str::from_utf8(text).ok()?.split_once('-')?;
        Some(Self(time.parse().ok()?, count.parse().ok()?))
    }
}

impl Display for Position {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}-{}", self.0, self.1)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Item {
    pub id: Position,
    /// `None` for an item that cannot be read.
    after: Option<Position>,
    revision: u64,
    sender: Vec<u8>,
    /// `None` for the item that begins a stream.
    purge: Option<Purge>,
}

impl Item {
    /// Reads an item from its id and its names and values.
    pub fn parse(id: &[u8], fields: &[&[u8]]) -> Option<Self> {
        let id = Position::parse(id)?;
        let field = |name: &str| {
            fields.chunks_exact(2).find(|pair| pair[0] == name.as_bytes()).map(|pair| pair[1])
        };
        let read = || {
            field("format").filter(|&format| format == b"1")?;
            let revision = str::from_utf8(field("revision")?).ok()?.parse().ok();
            let purge = field("purge")?;
            Some(Self {
                id,
                after: Some(Position::parse(field("after")?)?),
                revision: revision.filter(|&revision| revision < MAX_MICROS)?,
                sender: field("sender")?.to_vec(),
                purge: if purge.is_empty() { None } else { Some(decode_purge(purge)?) },
            })
        };
        read().or(Some(Self { id, after: None, revision: 0, sender: Vec::new(), purge: None }))
    }

    /// Whether the stream is an older copy of the one that was read up to `position`.
    fn shows_rewind(&self, position: Position) -> bool {
        let branches = |after| Position::default() < after && after < position;
        self.id < position || self.after.is_some_and(branches)
    }
}

/// What a follower has read.
#[derive(Clone, Debug)]
pub struct Reading {
    /// The ledger's position when it began to read.
    pub from: Position,
    pub items: Vec<Item>,
}

/// What came of a reading.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Followed {
    pub received: u64,
    /// Whether purges may have been missed, so that everything was purged.
    pub gap: bool,
}

impl Reading {
    /// Adds the items to a batch, unless another follower of this ledger has been quicker.
    pub fn add_to(self, batch: &mut Batch, own_name: &[u8]) -> Followed {
        let mut followed = Followed::default();
        if batch.position() != self.from {
            return followed;
        }
        for item in self.items {
            if item.after != Some(batch.position()) {
                // Taken from the stream, so that nodes which meet the same gap agree on it.
                batch.invalidate(item.revision);
                followed.gap = true;
                if item.shows_rewind(batch.position()) {
                    // A node that had not read the lost items yet sees no gap, and must be told.
                    batch.accept(&mut Purge::everything(), true);
                }
            }
            // Its sender has it already, unless the stream gave it a later revision.
            let is_new = |purge: &Purge| item.sender != own_name || purge.revision != item.revision;
            if let Some(purge) = item.purge.filter(is_new) {
                batch.adopt(Purge { revision: item.revision, ..purge });
                followed.received += 1;
            }
            batch.advance(item.id);
        }
        followed
    }
}
