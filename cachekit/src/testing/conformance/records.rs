//! Reading, writing and listing.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::task::JoinSet;

use super::{Checked, Trial, checks, expect};
use crate::store::{Condition, Stamp, Write};
use crate::{BoxError, key, random};

checks![
    reads_what_was_written,
    conditions_are_obeyed,
    conditional_writes_are_atomic,
    foreign_bytes_can_be_replaced,
    any_key_is_its_own,
    batches_keep_their_order,
    large_records_fit,
    ttls_are_kept,
    listing_finds_exactly_the_prefix,
];

const TTL: Option<Duration> = Some(Duration::from_secs(600));

fn record() -> Vec<u8> {
    random::u128().to_be_bytes().into_iter().chain(*b"\0\xff\r\nEND\r\n'").collect()
}

impl Trial {
    fn key(&self, name: &str) -> String {
        format!("{}:{name}", self.prefix)
    }

    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, BoxError> {
        Ok(self.store.read(&[key.to_owned()]).await?.pop().ok_or("read gave no answer")?)
    }

    async fn apply(&self, write: Write) -> Result<bool, BoxError> {
        Ok(self.store.write(&[write]).await?.pop().ok_or("write gave no answer")?)
    }

    async fn put_all(&self, keys: &[String]) -> Result<Vec<Option<Vec<u8>>>, BoxError> {
        let writes: Vec<_> = keys.iter().map(|key| Write::put(key, record(), TTL)).collect();
        for writes in writes.chunks(128) {
            expect("a batch of puts", self.store.write(writes).await?, vec![true; writes.len()])?;
        }
        Ok(writes.iter().map(|write| write.record().map(<[u8]>::to_vec)).collect())
    }

    async fn list(&self, prefix: &str) -> Result<BTreeSet<String>, BoxError> {
        let (mut keys, mut cursor) = (BTreeSet::new(), None);
        loop {
            let page = self.store.list(prefix, cursor.as_deref()).await?;
            keys.extend(page.keys);
            cursor = page.cursor;
            if cursor.is_none() {
                return Ok(keys);
            }
        }
    }
}

async fn reads_what_was_written(trial: Trial) -> Checked {
    let key = trial.key("key");
    expect("reading an absent key", trial.get(&key).await?, None)?;
    for record in [record(), record()] {
        expect("a put", trial.apply(Write::put(&key, record.clone(), TTL)).await?, true)?;
        expect("reading after a put", trial.get(&key).await?, Some(record))?;
    }
    for _ in 0..2 {
        expect("a delete", trial.apply(Write::delete(&key)).await?, true)?;
        expect("reading after a delete", trial.get(&key).await?, None)?;
    }
    Ok(())
}

async fn conditions_are_obeyed(trial: Trial) -> Checked {
    let key = trial.key("key");
    let [first, other] = [record(), record()];
    let conditions = [
        Condition::Absent,
        Condition::Stamp(Stamp::of(&first)),
        Condition::Stamp(Stamp::of(&other)),
    ];
    for before in [None, Some(&first)] {
        for (condition, after) in conditions
            .into_iter()
            .flat_map(|condition| [(condition, None), (condition, Some(record()))])
        {
            let write = |record: Option<&Vec<u8>>| {
                record.map_or_else(
                    || Write::delete(&key),
                    |record| Write::put(&key, record.clone(), TTL),
                )
            };
            trial.apply(write(before)).await?;
            let attempt = write(after.as_ref()).only_if(condition);
            let what = format!("{attempt:?} over {:?}", before.map(|record| Stamp::of(record)));
            let holds = condition.holds(before.map(Vec::as_slice));
            expect(&what, trial.apply(attempt).await?, holds)?;
            expect(
                &format!("reading after {what}"),
                trial.get(&key).await?.as_ref(),
                if holds { after.as_ref() } else { before },
            )?;
        }
    }
    Ok(())
}

async fn conditional_writes_are_atomic(trial: Trial) -> Checked {
    for round in 0..20 {
        let key = trial.key(&(round / 2).to_string());
        let condition = Condition::unchanged(trial.get(&key).await?.as_deref());
        let mut racers = JoinSet::new();
        for record in std::iter::repeat_with(record).take(8) {
            let (trial, write) =
                (trial.clone(), Write::put(&key, record.clone(), TTL).only_if(condition));
            racers.spawn(async move { trial.apply(write).await.map(|won| won.then_some(record)) });
        }
        let outcomes = racers.join_all().await.into_iter().collect::<Result<Vec<_>, _>>()?;
        let mut winners: Vec<_> = outcomes.into_iter().flatten().collect();
        expect("counting the winners of 8 writes under one condition", winners.len(), 1)?;
        expect("reading after the race", trial.get(&key).await?, winners.pop())?;
    }
    Ok(())
}

async fn foreign_bytes_can_be_replaced(trial: Trial) -> Checked {
    let key = trial.key("key");
    for foreign in [&b"x"[..], b"fifteen bytes.."] {
        trial.apply(Write::put(&key, foreign.to_vec(), TTL)).await?;
        let replace = Write::put(&key, record(), TTL).only_if(Condition::Stamp(Stamp::of(foreign)));
        expect("a write over a short record's stamp", trial.apply(replace).await?, true)?;
    }
    Ok(())
}

fn awkward_names() -> Vec<String> {
    // Random, so that a server cannot compress it to fit an index.
    let long: String =
        (0..key::MAX_BYTES / 32).map(|_| format!("{:032x}", random::u128())).collect();
    let names = [
        "",
        " ",
        "a",
        "A",
        "a ",
        "a b",
        "a\0",
        "a\0b",
        "a\r\nb",
        "é",
        "e\u{301}",
        "世界",
        "\u{10ffff}",
        "*",
        "?",
        "[a]",
        "\\",
        "%",
        "_",
        "{a}",
        "'; --",
        "\"",
        "$ne",
        "a.b",
        "a/b",
    ];
    let long_names =
        [format!("{long}a"), format!("{long}b"), long[..600].to_owned(), long[..260].to_owned()];
    names.into_iter().map(str::to_owned).chain(long_names).collect()
}

async fn any_key_is_its_own(trial: Trial) -> Checked {
    let keys: Vec<_> = awkward_names().iter().map(|name| trial.key(name)).collect();
    let records = trial.put_all(&keys).await?;
    for (key, record) in keys.iter().zip(records) {
        expect(
            &format!("reading {:?}", key.chars().take(60).collect::<String>()),
            trial.get(key).await?,
            record,
        )?;
        trial.apply(Write::delete(key)).await?;
    }
    Ok(())
}

async fn batches_keep_their_order(trial: Trial) -> Checked {
    let keys: Vec<_> = (0..300).map(|index| trial.key(&index.to_string())).collect();
    let even: Vec<_> = keys.iter().step_by(2).cloned().collect();
    let mut expected: Vec<_> =
        trial.put_all(&even).await?.into_iter().flat_map(|record| [record, None]).collect();
    expected.push(expected.first().cloned().flatten());
    let with_repeat: Vec<_> = keys.iter().chain(keys.first()).cloned().collect();
    expect("reading 301 keys", trial.store.read(&with_repeat).await?, expected)?;
    let write = |(index, key): (usize, &String)| match index % 3 {
        0 => Write::delete(key),
        _ => Write::put(key, record(), TTL).only_if(Condition::Absent),
    };
    let writes: Vec<_> = keys.iter().enumerate().take(128).map(write).collect();
    expect(
        "a mixed batch",
        trial.store.write(&writes).await?,
        (0..128).map(|index| index % 3 == 0 || index % 2 == 1).collect(),
    )
}

async fn large_records_fit(trial: Trial) -> Checked {
    let bytes = trial.store.max_record_bytes().min(2 << 20);
    let large: Vec<_> = record().into_iter().cycle().take(bytes).collect();
    let keys = ["a", "b", "c"].map(|name| trial.key(name));
    trial.store.write(&keys.each_ref().map(|key| Write::put(key, large.clone(), TTL))).await?;
    let whole = trial
        .store
        .read(&keys)
        .await?
        .iter()
        .filter(|record| record.as_ref() == Some(&large))
        .count();
    trial.store.write(&keys.each_ref().map(Write::delete)).await?;
    expect(&format!("counting the whole ones of 3 records of {bytes} bytes"), whole, 3)
}

async fn ttls_are_kept(trial: Trial) -> Checked {
    let day = Duration::from_secs(86_400);
    let (brief, second) = (Some(Duration::from_millis(1)), Some(Duration::from_secs(1)));
    let lasting = [
        ("none", None),
        ("40 days", Some(day * 40)),
        ("the longest", Some(Duration::MAX)),
        ("a minute", Some(day / 1440)),
    ];
    for (name, ttl) in lasting {
        trial.apply(Write::put(trial.key(name), record(), brief)).await?;
        trial.apply(Write::put(trial.key(name), record(), ttl)).await?;
    }
    // As an entry with an idle period is renewed.
    let (renewed, first) = (trial.key("renewed"), record());
    let again = [&first[..], b"again"].concat();
    trial.apply(Write::put(&renewed, first.clone(), second)).await?;
    let renewal =
        Write::put(&renewed, again.clone(), TTL).only_if(Condition::Stamp(Stamp::of(&first)));
    let expected = trial.apply(renewal).await?.then_some(again);

    let short = trial.key("a second");
    let written = tokio::time::Instant::now();
    trial.apply(Write::put(&short, record(), second)).await?;
    while trial.get(&short).await?.is_some() {
        if written.elapsed() > Duration::from_secs(10) {
            return Err("a record with a TTL of 1 s is still there after 10 s".into());
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    expect(
        "asking whether a TTL of 1 s lasted 0.9 s",
        written.elapsed() >= Duration::from_millis(900),
        true,
    )?;
    expect(
        "reading a record that was written again with its stamp",
        trial.get(&renewed).await?,
        expected,
    )?;
    let over_expired = Write::put(&short, record(), TTL).only_if(Condition::Absent);
    expect("a write if absent over an expired record", trial.apply(over_expired).await?, true)?;
    for (name, _) in lasting {
        expect(
            &format!("asking for the record whose TTL is {name}"),
            trial.get(&trial.key(name)).await?.is_some(),
            true,
        )?;
        trial.apply(Write::delete(trial.key(name))).await?;
    }
    Ok(())
}

async fn listing_finds_exactly_the_prefix(trial: Trial) -> Checked {
    if !trial.store.can_list() {
        return Ok(());
    }
    let awkward: Vec<_> = awkward_names().iter().map(|name| trial.key(name)).collect();
    let keys: Vec<_> = awkward
        .iter()
        .cloned()
        .chain((0..1100).map(|index| trial.key(&format!("many:{index}"))))
        .collect();
    trial.put_all(&keys).await?;
    for prefix in awkward.iter().chain([&trial.key("many:")]) {
        let expected = keys.iter().filter(|key| key.starts_with(prefix)).cloned().collect();
        expect(
            &format!("listing {:?}", prefix.chars().take(60).collect::<String>()),
            trial.list(prefix).await?,
            expected,
        )?;
    }
    for keys in keys.chunks(128) {
        trial.store.write(&keys.iter().map(Write::delete).collect::<Vec<_>>()).await?;
    }
    expect("listing after deleting", trial.list(&trial.prefix).await?, BTreeSet::new())
}
