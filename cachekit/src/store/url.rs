//! The parts of a store's URL. General parsers do not take a list of hosts.

#![allow(dead_code, reason = "each store's feature uses its own part of this")]

use std::fmt::Display;

use percent_encoding::percent_decode_str;

use super::redact;
use crate::Error;

type Pem = Vec<u8>;

pub(super) struct Url<'a> {
    text: &'a str,
    pub(super) scheme: String,
    pub(super) user: Option<String>,
    pub(super) password: Option<String>,
    /// As written.
    pub(super) hosts: &'a str,
    /// The login and the path, as written.
    around_hosts: (&'a str, &'a str),
    /// Decoded, with its leading slash.
    pub(super) path: String,
    /// Decoded names with values as written, less those already taken.
    options: Vec<(String, &'a str)>,
}

impl<'a> Url<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self, Error> {
        let text = text.trim();
        let (scheme, rest) =
            text.split_once("://").ok_or_else(|| wrong(text, "it has no scheme"))?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let (credentials, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
        // The `@` that ends the credentials has turned up later: the password was cut short.
        let mut names = query.split('&').filter_map(|option| option.split('=').next());
        if !authority.is_empty() && (path.contains('@') || names.any(|name| name.contains('@'))) {
            return Err(wrong(text, "write `/`, `?` and `#` in a password as %2F, %3F and %23"));
        }
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let option = |option: &'a str| {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            Ok((decode(text, name)?, value))
        };
        Ok(Self {
            text,
            scheme: scheme.to_ascii_lowercase(),
            user: Some(decode(text, user)?).filter(|user| !user.is_empty()),
            password: Some(decode(text, password)?).filter(|password| !password.is_empty()),
            hosts,
            around_hosts: (credentials, path),
            path: decode(text, path)?,
            options: query
                .split('&')
                .filter(|option| !option.is_empty())
                .map(option)
                .collect::<Result<_, Error>>()?,
        })
    }

    pub(super) fn wrong(&self, cause: impl Display) -> Error {
        wrong(self.text, cause)
    }

    pub(super) fn has_hosts(&self) -> bool {
        !self.hosts.is_empty()
    }

    /// Each host and its port. An IPv6 address keeps its brackets.
    pub(super) fn hosts(&self, default_port: u16) -> Result<Vec<(String, u16)>, Error> {
        let host = |address: &str| {
            let (host, port) = match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
                Some((host, port)) => {
                    (host, port.parse().map_err(|_| self.wrong("a port is a number up to 65535"))?)
                }
                None => (address, default_port),
            };
            if host.is_empty() || host.contains(|c: char| c.is_whitespace() || c.is_control()) {
                return Err(self.wrong("a host is missing or has a space in it"));
            }
            Ok((host.to_owned(), port))
        };
        self.hosts.split(',').map(host).collect()
    }

    pub(super) fn take(&mut self, name: &str) -> Result<Option<String>, Error> {
        let position = self.options.iter().position(|(option, _)| option == name);
        position.map(|position| decode(self.text, self.options.remove(position).1)).transpose()
    }

    /// An option read as the settings of the same kind are.
    pub(super) fn take_as<T>(
        &mut self,
        name: &str,
        parse: fn(&str) -> Result<T, &'static str>,
    ) -> Result<Option<T>, Error> {
        let parsed = self.take(name)?.map(|value| parse(&value)).transpose();
        parsed.map_err(|accepted| self.wrong(format!("`{name}` takes {accepted}")))
    }

    /// The contents of the file that an option names.
    pub(super) fn take_file(&mut self, name: &str) -> Result<Option<Vec<u8>>, Error> {
        let path = self.take(name)?;
        let read = |path: String| {
            std::fs::read(&path)
                .map_err(|error| self.wrong(format!("cannot read `{name}` {path:?}: {error}")))
        };
        path.map(read).transpose()
    }

    /// A certificate and its key, from the files that two options name.
    pub(super) fn take_identity(
        &mut self,
        certificate: &str,
        key: &str,
    ) -> Result<Option<(Pem, Pem)>, Error> {
        match (self.take_file(certificate)?, self.take_file(key)?) {
            (Some(certificate), Some(key)) => Ok(Some((certificate, key))),
            (None, None) => Ok(None),
            _ => Err(self.wrong(format!("`{certificate}` and `{key}` go together"))),
        }
    }

    /// Where one of these options is repeated, keeps only the last.
    pub(super) fn keep_last(&mut self, names: &[&str]) {
        for name in names {
            let mut left = self.options.iter().filter(|option| option.0 == *name).count();
            self.options.retain(|option| {
                left -= usize::from(option.0 == *name);
                option.0 != *name || left == 0
            });
        }
    }

    /// In their order.
    pub(super) fn take_all(&mut self) -> Result<Vec<(String, String)>, Error> {
        self.options.drain(..).map(|(name, value)| Ok((name, decode(self.text, value)?))).collect()
    }

    pub(super) fn redacted(&self) -> String {
        redact(self.text)
    }

    pub(super) fn decode(&self, part: &str) -> Result<String, Error> {
        decode(self.text, part)
    }

    /// Refuses the options that were not taken.
    pub(super) fn finish(&self, known: &str) -> Result<(), Error> {
        match self.options.first() {
            Some((name, _)) => {
                Err(self
                    .wrong(format!("the option {name:?} is unknown or repeated; it takes {known}")))
            }
            None => Ok(()),
        }
    }

    /// The URL with only the options that were not taken, for the client's own parser.
    pub(super) fn rest(&self) -> String {
        let ((login, path), hosts) = (self.around_hosts, self.hosts);
        let at = if login.is_empty() { "" } else { "@" };
        let base = format!("{}://{}{at}{hosts}{path}", self.scheme, login.replace('@', "%40"));
        let options: Vec<_> = self
            .options
            .iter()
            .map(|(name, value)| format!("{name}={}", value.replace('@', "%40")))
            .collect();
        if options.is_empty() { base } else { format!("{base}?{}", options.join("&")) }
    }
}

fn decode(url: &str, part: &str) -> Result<String, Error> {
    percent_decode_str(part)
        .decode_utf8()
        .map(Into::into)
        .map_err(|_| wrong(url, "a percent-escape is not UTF-8"))
}

fn wrong(url: &str, cause: impl Display) -> Error {
    Error::config(format!("the URL {} is wrong: {cause}", redact(url)))
}
