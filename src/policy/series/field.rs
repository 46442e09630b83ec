//! The fields of `series_field`: which number to read from each member, and how a bucket aggregates
//! it.

/// The most fields of one location.
pub const MAX_FIELDS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Function {
    Sum,
    Min,
    Max,
    Avg,
    First,
    Last,
}

impl Function {
    pub fn parse(word: &[u8]) -> Option<Self> {
        Some(match word {
            b"sum" => Self::Sum,
            b"min" => Self::Min,
            b"max" => Self::Max,
            b"avg" => Self::Avg,
            b"first" => Self::First,
            b"last" => Self::Last,
            _ => return None,
        })
    }
}

#[derive(Clone, Debug)]
pub struct Field {
    /// The field's key in a member's JSON object.
    pub name: String,
    pub function: Function,
    /// What goes before its value in a bucket: `,"alias":`.
    pub label: String,
}

impl Field {
    pub fn new(name: &str, function: Function, alias: &str) -> Self {
        Self { name: name.into(), function, label: format!(",{}:", serde_json::Value::from(alias)) }
    }
}
