//! Settings from a file or the environment.

mod doubts;
mod settings;

use std::env::{self, VarError};
use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, Visitor};

use self::settings::{SETTINGS, Setting};
use crate::{Builder, Error, parse, store};

const PREFIX: &str = "CACHE_";

/// Checked settings for [`Builder::config`], from the environment or from any serde format.
/// An unknown field is an error. A value that was probably meant otherwise, such as a `store_timeout` of
/// `500`, is taken as written, and [`Builder::config`] logs a warning that says how.
///
/// A setting is named after its method of [`Builder`], except that `default_ttl` is `ttl`. They are
/// `url`, `namespace`, `ttl`, `enabled`, `max_bytes`, `max_entries`, `local_tier`, `local_ttl`,
/// `backplane_url`, `heartbeat_interval`, `store_timeout`, `max_wait`, `start_without_store`,
/// `outage_ttl`, `shutdown_timeout`, `evict_again_after`, `verify`, `codec` and `compress_above`.
///
/// Write a duration as `60` (seconds) or `"1h30m"`, a size as `65536` or `"64 MiB"`, a share as
/// `0.01` or `"1%"`, and a codec as `"json"` or `"msgpack"`.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let config: cachekit::Config = serde_json::from_str(r#"{"ttl": "5 min", "max_bytes": "64 MiB"}"#)?;
/// let cache = cachekit::CacheService::builder().config(config).build().await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Default)]
pub struct Config {
    values: Vec<(&'static Setting, String)>,
    /// Each names its source, and the fix.
    pub(super) doubts: Vec<String>,
}

impl Config {
    /// Reads `CACHE_URL` (else `REDIS_URL`), `CACHE_NAMESPACE`, `CACHE_TTL`, `CACHE_ENABLED` and
    /// the other settings by the same pattern. An empty variable counts as unset. Any other that starts
    /// with `CACHE_` is warned of, under the log target `cachekit::settings`.
    ///
    /// # Errors
    /// If a value is wrong or ambiguous. The message names the variable and what it accepts.
    pub fn from_env() -> Result<Self, Error> {
        let mut config = Self::default();
        for setting in &SETTINGS {
            config.read_variable(setting, &variable_of(setting.name))?;
            if setting.name == "url" && config.url().is_none() {
                config.read_variable(setting, "REDIS_URL")?;
            }
        }
        let given = env::vars_os().filter(|(_, value)| !value.is_empty());
        config.doubts.extend(given.filter_map(|(name, _)| doubts::about_variable(name.to_str()?)));
        Ok(config)
    }

    fn read_variable(&mut self, setting: &'static Setting, variable: &str) -> Result<(), Error> {
        match env::var(variable) {
            Ok(text) => self.add(setting, variable, &text).map_err(Error::config),
            Err(VarError::NotPresent) => Ok(()),
            Err(VarError::NotUnicode(_)) => {
                Err(Error::config(format!("{variable} is not UTF-8 text")))
            }
        }
    }

    fn add(&mut self, setting: &'static Setting, source: &str, text: &str) -> Result<(), String> {
        let (is_quoted, text) = (parse::is_quoted(text), parse::clean(text));
        if !text.is_empty() {
            let wrong =
                |accepted| format!("{source} is {:?}, but takes {accepted}", shown(setting, text));
            drop((setting.apply)(Builder::default(), text).map_err(wrong)?);
            let is_meant =
                is_quoted && ["namespace", "url", "backplane_url"].contains(&setting.name);
            if let Some(doubt) = doubts::about_value(setting.name, text).filter(|_| !is_meant) {
                self.doubts.push(format!("{source} is {:?}, which {doubt}", shown(setting, text)));
            }
            self.values.push((setting, text.to_owned()));
        }
        Ok(())
    }

    pub(crate) fn url(&self) -> Option<&str> {
        self.values.iter().find(|(setting, _)| setting.name == "url").map(|(_, url)| url.as_str())
    }

    pub(crate) fn apply(&self, builder: Builder) -> Builder {
        for doubt in &self.doubts {
            tracing::warn!(target: "cachekit::settings", "{doubt}");
        }
        // Each value was accepted when it was added.
        self.values.iter().fold(builder, |builder, (setting, text)| {
            (setting.apply)(builder.clone(), text).unwrap_or(builder)
        })
    }
}

fn variable_of(setting: &str) -> String {
    format!("{PREFIX}{}", setting.to_uppercase())
}

fn shown(setting: &Setting, text: &str) -> String {
    if setting.name.ends_with("url") { store::redact(text) } else { text.to_owned() }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map()
            .entries(self.values.iter().map(|(setting, text)| (setting.name, shown(setting, text))))
            .finish()
    }
}

impl<'de> Deserialize<'de> for Config {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ConfigVisitor)
    }
}

struct ConfigVisitor;

impl<'de> Visitor<'de> for ConfigVisitor {
    type Value = Config;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table of cache settings")
    }

    // serde's own message would quote the text, which may well be a URL with a password.
    fn visit_str<E: de::Error>(self, _: &str) -> Result<Config, E> {
        Err(E::custom("expected a table of cache settings; a URL goes in its field `url`"))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Config, A::Error> {
        let (mut config, mut seen) = (Config::default(), Vec::new());
        while let Some(name) = map.next_key::<String>()? {
            let Some(setting) = SETTINGS.iter().find(|setting| setting.name == name) else {
                let known: Vec<_> = SETTINGS.iter().map(|setting| setting.name).collect();
                return Err(de::Error::custom(format!(
                    "unknown field {name:?}, expected one of {}",
                    known.join(", ")
                )));
            };
            if seen.contains(&setting.name) {
                return Err(de::Error::duplicate_field(setting.name));
            }
            seen.push(setting.name);
            let text = match map.next_value()? {
                serde_json::Value::Null => continue,
                serde_json::Value::String(text) => text,
                scalar @ (serde_json::Value::Bool(_) | serde_json::Value::Number(_)) => {
                    scalar.to_string()
                }
                _ => {
                    return Err(de::Error::custom(format!(
                        "`{name}` takes one value, not a list or a table"
                    )));
                }
            };
            config.add(setting, &format!("`{name}`"), &text).map_err(de::Error::custom)?;
        }
        Ok(config)
    }
}
