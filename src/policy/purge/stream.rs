//! The Redis stream through which the nodes of a cluster share purges.
//!
//! Each item names the one before it, so a node can tell when it has missed any, whether the stream
//! was trimmed, deleted or restored from an older copy. It then purges everything.

use super::batch::Batch;
use super::codec::{MAX_MICROS, decode_purge};
use super::model::{Purge, StreamId};

/// The Lua script that adds purges to the stream, creating it if need be. It returns the last
/// item's id followed by each purge's revision.
///
/// The keys are the stream and the sender's newest sequence number, by which a purge that is sent
/// twice is added once. The arguments are the stream's length and the sender, then each purge's
/// sequence number, revision and bytes. Revisions are made to rise along the stream, so that each
/// purge changes `$cache_revision`.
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StreamItem {
    pub id: StreamId,
    /// The id of the item before it; `None` if this item cannot be parsed.
    after: Option<StreamId>,
    revision: u64,
    sender: Vec<u8>,
    /// `None` for the item that begins a stream.
    purge: Option<Purge>,
}

impl StreamItem {
    /// Reads an item from its id and its names and values.
    pub fn parse(id: &[u8], fields: &[&[u8]]) -> Option<Self> {
        let id = StreamId::parse(id)?;
        let field = |name: &str| {
            fields.chunks_exact(2).find(|pair| pair[0] == name.as_bytes()).map(|pair| pair[1])
        };
        let read = || {
            field("format").filter(|&format| format == b"1")?;
            let revision = str::from_utf8(field("revision")?).ok()?.parse().ok();
            let purge = field("purge")?;
            Some(Self {
                id,
                after: Some(StreamId::parse(field("after")?)?),
                revision: revision.filter(|&revision| revision < MAX_MICROS)?,
                sender: field("sender")?.to_vec(),
                purge: if purge.is_empty() { None } else { Some(decode_purge(purge)?) },
            })
        };
        read().or(Some(Self { id, after: None, revision: 0, sender: Vec::new(), purge: None }))
    }

    /// Whether the stream is an older copy of the one that was read up to `position`.
    fn shows_rewind(&self, position: StreamId) -> bool {
        let branches = |after| StreamId::default() < after && after < position;
        self.id < position || self.after.is_some_and(branches)
    }
}

/// The items that one read of the stream returned.
#[derive(Clone, Debug)]
pub struct StreamRead {
    /// The ledger's position when the read was sent.
    pub from: StreamId,
    pub items: Vec<StreamItem>,
}

/// The result of applying a `StreamRead`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Applied {
    pub received: u64,
    /// Whether purges may have been missed, so that everything was purged.
    pub gap: bool,
}

impl StreamRead {
    /// Adds the items to a batch, unless another worker has applied them first, as an old one may
    /// after a reload.
    pub fn add_to(self, batch: &mut Batch, own_name: &[u8]) -> Applied {
        let mut applied = Applied::default();
        if batch.position() != self.from {
            return applied;
        }
        for item in self.items {
            if item.after != Some(batch.position()) {
                // The revision comes from the stream, so that nodes with the same gap agree on it.
                batch.invalidate(item.revision);
                applied.gap = true;
                if item.shows_rewind(batch.position()) {
                    // A node that had not read the lost items yet sees no gap, and must be told.
                    batch.accept(&mut Purge::everything(), true);
                }
            }
            // Its sender has it already, unless the stream gave it a later revision.
            let is_new = |purge: &Purge| item.sender != own_name || purge.revision != item.revision;
            if let Some(purge) = item.purge.filter(is_new) {
                batch.adopt(Purge { revision: item.revision, ..purge });
                applied.received += 1;
            }
            batch.advance(item.id);
        }
        applied
    }
}
