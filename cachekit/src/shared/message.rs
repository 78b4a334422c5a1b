//! What nodes tell each other on the backplane: a JSON array of the sender and its items.

use crate::clock::Millis;
use crate::eviction::{Eviction, Pattern};

const MAX_BYTES: usize = 4_000;

/// Leaves room for the sender and the brackets.
const MAX_ITEM_BYTES: usize = MAX_BYTES - 32;

/// More messages than this cost the receivers more than dropping everything.
const MAX_MESSAGES: usize = 100;

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Message {
    pub(crate) sender: Option<u64>,
    pub(crate) evictions: Vec<Eviction>,
    /// The sender's uptime when it sent this heartbeat.
    pub(crate) heartbeat: Option<Millis>,
}

impl Message {
    /// What cannot be understood evicts everything.
    pub(crate) fn parse(text: &str) -> Self {
        let Ok((sender, items)) = serde_json::from_str::<(u64, Vec<Vec<String>>)>(text) else {
            return Self { evictions: vec![Eviction::all()], ..Self::default() };
        };
        let mut message = Self { sender: Some(sender), ..Self::default() };
        for item in &items {
            let eviction = match item.iter().map(String::as_str).collect::<Vec<_>>()[..] {
                ["heartbeat", sent] => {
                    message.heartbeat = sent.parse().ok();
                    continue;
                }
                ["key", key] => Eviction::Key(key.into()),
                ["tag", tag] => Eviction::Tag(tag.into()),
                ["prefix", prefix] => Eviction::Matching(Pattern::prefix(prefix)),
                ["pattern", prefix, glob] => Eviction::Matching(Pattern::glob(prefix, glob)),
                _ => Eviction::all(),
            };
            message.evictions.push(eviction);
        }
        message
    }

    pub(super) fn heartbeat(sender: u64, uptime: Millis) -> String {
        format!(r#"[{sender},[["heartbeat","{uptime}"]]]"#)
    }

    pub(super) fn announcing(sender: u64, evictions: &[Eviction]) -> Vec<String> {
        let mut bodies: Vec<String> = Vec::new();
        for item in evictions.iter().map(item) {
            match bodies.last_mut().filter(|body| body.len() + item.len() < MAX_ITEM_BYTES) {
                Some(body) => body.extend([",", &item]),
                None => bodies.push(item),
            }
        }
        if bodies.len() > MAX_MESSAGES {
            bodies = vec![item(&Eviction::all())];
        }
        bodies.iter().map(|body| format!("[{sender},[{body}]]")).collect()
    }
}

/// A target too long for a message is widened, never dropped.
fn item(eviction: &Eviction) -> String {
    let (parts, start) = match eviction {
        Eviction::Key(key) => (vec!["key", key], key.as_str()),
        Eviction::Tag(tag) => (vec!["tag", tag], ""),
        Eviction::Matching(Pattern { prefix, glob: None }) => {
            (vec!["prefix", prefix], prefix.as_str())
        }
        Eviction::Matching(Pattern { prefix, glob: Some(glob) }) => {
            (vec!["pattern", prefix, glob], prefix.as_str())
        }
    };
    let text = serde_json::Value::from(parts).to_string();
    if text.len() <= MAX_ITEM_BYTES {
        return text;
    }
    // JSON takes at most six bytes for a character.
    let start: String = start.chars().take(MAX_ITEM_BYTES / 8).collect();
    serde_json::Value::from(vec!["prefix", &start]).to_string()
}
