use std::sync::LazyLock;

use futures_util::future::try_join_all;
use redis::{Cmd, Script, ServerErrorKind};

use super::connection::{Link, parse};
use crate::Error;
use crate::store::{Condition, Write};

/// Three arguments for each key: the condition, the record, and the TTL in ms, `keep` or `delete`.
/// TTLs stay text, since Lua's numbers lose digits. A key of another type counts as absent, as it
/// does to MGET. Finding the new record already there is a success, so a repeat is harmless.
const SOURCE: &str = r"
local applied = {}
for i, key in ipairs(KEYS) do
  local condition, record, ttl = ARGV[3 * i - 2], ARGV[3 * i - 1], ARGV[3 * i]
  local holds = condition == 'always'
  if not holds then
    local current = 'absent'
    if redis.call('TYPE', key).ok == 'string' then current = '=' .. redis.call('GETRANGE', key, 0, 15) end
    holds = current == condition or (ttl ~= 'delete' and current == '=' .. string.sub(record, 1, 16))
  end
  if holds then
    if ttl == 'delete' then redis.call('DEL', key)
    elseif ttl == 'keep' then redis.call('SET', key, record)
    else redis.call('SET', key, record, 'PX', ttl) end
  end
  applied[i] = holds and 1 or 0
end
return applied
";

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(SOURCE));

pub(super) async fn apply(link: &Link, writes: &[Write]) -> Result<Vec<bool>, Error> {
    if writes.is_empty() {
        return Ok(Vec::new());
    }
    if writes.iter().all(Write::is_plain_delete) {
        let keys: Vec<_> = writes.iter().map(Write::key).collect();
        return link
            .query(redis::cmd("DEL").arg(keys))
            .await
            .map(|_: u64| vec![true; writes.len()]);
    }
    // A script may touch only one slot of a cluster.
    let per_script = if link.is_cluster() { 1 } else { writes.len() };
    Ok(try_join_all(writes.chunks(per_script).map(|writes| run_script(link, writes)))
        .await?
        .concat())
}

async fn run_script(link: &Link, writes: &[Write]) -> Result<Vec<bool>, Error> {
    let reply = match link.send(&invocation("EVALSHA", SCRIPT.get_hash(), writes), None).await? {
        Err(error) if error.kind() == redis::ErrorKind::Server(ServerErrorKind::NoScript) => {
            link.send(&invocation("EVAL", SOURCE, writes), None).await?
        }
        reply => reply,
    };
    parse(reply)
}

fn invocation(name: &str, script: &str, writes: &[Write]) -> Cmd {
    let mut command = redis::cmd(name);
    command.arg(script).arg(writes.len());
    for write in writes {
        command.arg(write.key());
    }
    for write in writes {
        match write.condition() {
            Condition::Always => command.arg("always"),
            Condition::Absent => command.arg("absent"),
            Condition::Stamp(stamp) => command.arg([b"=", stamp.as_bytes()].concat()),
        };
        match (write.record(), write.ttl()) {
            (None, _) => command.arg("").arg("delete"),
            (Some(record), None) => command.arg(record).arg("keep"),
            (Some(record), Some(ttl)) => command.arg(record).arg(crate::clock::millis(ttl)),
        };
    }
    command
}
