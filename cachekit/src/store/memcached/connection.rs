//! The meta protocol on one connection. No client crate pipelines conditional writes, so a batch
//! would take a round trip for each key.
//!
//! All progress is kept here and not in a future, so a call that was dropped can be seen to its end.

use std::collections::HashMap;
use std::io::{self, ErrorKind::WouldBlock};
use std::mem::take;

use tokio::io::Interest;
use tokio::net::TcpStream;

use crate::store::net::pool::{Dialer, Fate};
use crate::task::Boxed;
use crate::{Error, ErrorKind};

/// Earlier versions lack the meta commands, or have a conditional delete that never succeeds.
const OLDEST: [u32; 3] = [1, 6, 13];

pub(super) const CLOSED: &str = "the server closed the connection";

const LONGEST_LINE: usize = 8 << 10;
/// No server can be set to hold a larger item.
const LARGEST_ITEM: usize = 1 << 30;

/// Commands to be sent together. Each gets exactly one reply.
#[derive(Clone, Default)]
pub(super) struct Pipeline {
    bytes: Vec<u8>,
    commands: usize,
}

impl Pipeline {
    pub(super) fn push(&mut self, line: &str, data: Option<&[u8]>) {
        for part in [line.as_bytes()].into_iter().chain(data) {
            self.bytes.extend_from_slice(part);
            self.bytes.extend_from_slice(b"\r\n");
        }
        self.commands += 1;
    }

    pub(super) fn of<Line: AsRef<str>>(lines: impl IntoIterator<Item = Line>) -> Self {
        let mut pipeline = Self::default();
        lines.into_iter().for_each(|line| pipeline.push(line.as_ref(), None));
        pipeline
    }

    pub(super) fn is_empty(&self) -> bool {
        self.commands == 0
    }
}

pub(super) enum Reply {
    Value {
        data: Vec<u8>,
        cas: Option<u64>,
    },
    Done,
    /// There is no such item.
    Missing,
    NotStored,
    /// The item has changed since its CAS value was read.
    Changed,
    Version(String),
    Stats(HashMap<String, String>),
    /// The command failed, and those after it are answered as usual.
    Failed(String),
}

pub(super) struct Address(pub(super) String);

pub(super) struct Connection {
    stream: TcpStream,
    request: Pipeline,
    sent: usize,
    received: Vec<u8>,
    replies: Vec<Reply>,
    stats: HashMap<String, String>,
}

impl Connection {
    /// After an error, the connection is of no further use.
    pub(super) async fn exchange(&mut self, request: Pipeline) -> Result<Vec<Reply>, Error> {
        (self.request, self.sent) = (request, 0);
        self.finish().await
    }

    /// Reads while it writes, since otherwise a large batch could fill both sides' buffers.
    async fn finish(&mut self) -> Result<Vec<Reply>, Error> {
        while self.replies.len() < self.request.commands {
            self.transfer().await.map_err(Error::unavailable)?;
            let (received, mut used) = (take(&mut self.received), 0);
            while let Some(length) = self.parse(&received[used..])? {
                used += length;
            }
            self.received = received;
            self.received.drain(..used);
        }
        if self.replies.len() > take(&mut self.request).commands || !self.received.is_empty() {
            return Err(garbled());
        }
        self.sent = 0;
        self.received.shrink_to(LONGEST_LINE);
        Ok(take(&mut self.replies))
    }

    async fn transfer(&mut self) -> io::Result<()> {
        if self.sent < self.request.bytes.len() {
            match self.stream.try_write(&self.request.bytes[self.sent..]) {
                Err(error) if error.kind() == WouldBlock => {}
                written => self.sent += written?,
            }
        }
        let is_sent = self.sent == self.request.bytes.len();
        let interest =
            if is_sent { Interest::READABLE } else { Interest::READABLE | Interest::WRITABLE };
        self.stream.ready(interest).await?;

        self.received.reserve(LONGEST_LINE);
        match self.stream.try_read_buf(&mut self.received) {
            Ok(0) => Err(io::Error::other(CLOSED)),
            Err(error) if error.kind() != WouldBlock => Err(error),
            _ => Ok(()),
        }
    }

    /// Takes one line from `bytes`, with its data. Returns their length, once they are all there.
    fn parse(&mut self, bytes: &[u8]) -> Result<Option<usize>, Error> {
        let Some(end) = bytes.iter().take(LONGEST_LINE).position(|&byte| byte == b'\n') else {
            return if bytes.len() < LONGEST_LINE { Ok(None) } else { Err(garbled()) };
        };
        let (line, mut length) = (String::from_utf8_lossy(&bytes[..end]), end + 1);
        let (code, rest) = line.trim_end().split_once(' ').unwrap_or((line.trim_end(), ""));
        let reply = match code {
            "VA" => {
                let mut fields = rest.split(' ');
                let size = fields.next().and_then(|size| size.parse::<usize>().ok());
                let size = size.filter(|&size| size <= LARGEST_ITEM).ok_or_else(garbled)?;
                let Some(data) = bytes.get(length..length + size + 2) else { return Ok(None) };
                length += data.len();
                let cas = fields.find_map(|flag| flag.strip_prefix('c')?.parse().ok());
                Reply::Value { data: data[..size].to_vec(), cas }
            }
            "HD" => Reply::Done,
            "EN" | "NF" => Reply::Missing,
            "NS" => Reply::NotStored,
            "EX" => Reply::Changed,
            "VERSION" => Reply::Version(rest.to_owned()),
            "STAT" => {
                let (name, value) = rest.split_once(' ').unwrap_or((rest, ""));
                self.stats.insert(name.to_owned(), value.to_owned());
                return Ok(Some(length));
            }
            "END" => Reply::Stats(take(&mut self.stats)),
            "SERVER_ERROR" | "CLIENT_ERROR" | "ERROR" => {
                Reply::Failed(line.trim_end().escape_debug().to_string())
            }
            _ => return Err(garbled()),
        };
        self.replies.push(reply);
        Ok(Some(length))
    }
}

pub(super) fn garbled() -> Error {
    Error::new(ErrorKind::Store, "its reply is not Memcached's")
}

impl Dialer for Address {
    type Connection = Connection;

    fn dial(&self) -> Boxed<'_, Result<Connection, Error>> {
        Box::pin(async {
            let stream = TcpStream::connect(&self.0).await.map_err(Error::unavailable)?;
            stream.set_nodelay(true).map_err(Error::unavailable)?;
            let (request, sent, received, replies, stats) = Default::default();
            Ok(Connection { stream, request, sent, received, replies, stats })
        })
    }

    fn is_reusable(_: &Connection) -> bool {
        true
    }

    fn settle<'a>(&'a self, connection: &'a mut Connection) -> Boxed<'a, Fate> {
        Box::pin(async { if connection.finish().await.is_ok() { Fate::Keep } else { Fate::Close } })
    }
}

pub(super) fn check_version(version: &str) -> Result<(), Error> {
    let numbers =
        version.split(|c: char| !c.is_ascii_digit()).map_while(|number| number.parse().ok());
    match <[u32; 3]>::try_from(Vec::from_iter(numbers.take(3))) {
        Ok(numbers) if numbers < OLDEST => Err(Error::config(format!(
            "this is Memcached {version:?}; cachekit needs 1.6.13 or later"
        ))),
        _ => Ok(()),
    }
}
