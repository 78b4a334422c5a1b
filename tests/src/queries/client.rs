//! A client that runs a statement and its key query, as an adapter does.

use std::collections::HashMap;
use std::error::Error;
use std::sync::Mutex;

use bytes::BytesMut;
use cachekit_sql::__private::{KeyQuery, Refusal, Session, Statement};
use tokio_postgres::types::{Format, FromSql, IsNull, Kind, Oid, ToSql, Type, to_sql_checked};
use tokio_postgres::{NoTls, SimpleQueryMessage};

type Failure = Box<dyn Error + Sync + Send>;

/// The rows in the binary format, sorted.
pub type Answer = Vec<Vec<Option<Vec<u8>>>>;

pub struct Client {
    client: tokio_postgres::Client,
    pub session: Session,
    prepared: Mutex<HashMap<(String, Vec<Oid>), tokio_postgres::Statement>>,
}

/// A statement with its arguments.
#[derive(Clone, Debug)]
pub struct Call {
    pub sql: String,
    types: Vec<Oid>,
    nulls: Vec<bool>,
    arguments: Vec<Argument>,
}

#[derive(Clone, Debug)]
enum Argument {
    Text(Option<String>),
    Binary(Vec<u8>),
}

impl Client {
    pub async fn connect(url: &str) -> Self {
        let (client, connection) = tokio_postgres::connect(url, NoTls).await.unwrap();
        tokio::spawn(connection);
        let session = session_of(&client).await;
        Self { client, session, prepared: Mutex::default() }
    }

    /// Call it once the role, the search path or a setting has changed for good.
    pub async fn note_session(&mut self) {
        self.session = session_of(&self.client).await;
    }

    pub async fn execute(&self, script: &str) -> Result<(), String> {
        self.client.batch_execute(script).await.map_err(message)
    }

    /// A prepared statement fails if a migration changes its outputs.
    pub fn forget_statements(&self) {
        self.prepared.lock().unwrap().clear();
    }

    /// Each argument is the name of a type and a value.
    pub async fn call(&self, sql: &str, arguments: &[(&str, Option<&str>)]) -> Call {
        let names = Vec::from_iter(arguments.iter().map(|&(name, _)| name));
        let lookup = "SELECT ARRAY(SELECT name::regtype::oid FROM unnest($1) AS name)";
        let types = self
            .client
            .query_typed_one(lookup, &[(&names, Type::TEXT_ARRAY)])
            .await
            .unwrap()
            .get(0);
        Call {
            sql: sql.to_owned(),
            types,
            nulls: arguments.iter().map(|(_, value)| value.is_none()).collect(),
            arguments: arguments
                .iter()
                .map(|(_, value)| Argument::Text(value.map(str::to_owned)))
                .collect(),
        }
    }

    pub fn statement<'a>(&'a self, Call { sql, types, nulls, .. }: &'a Call) -> Statement<'a> {
        Statement { sql, types, nulls, session: &self.session }
    }

    pub async fn run(&self, call: &Call) -> Result<Answer, String> {
        let key = (call.sql.clone(), call.types.clone());
        let known = self.prepared.lock().unwrap().get(&key).cloned();
        let statement = match known {
            Some(statement) => statement,
            None => {
                let by_oid = |&oid| Type::new(String::new(), oid, Kind::Simple, String::new());
                let types = Vec::from_iter(call.types.iter().map(by_oid));
                let statement =
                    self.client.prepare_typed(&call.sql, &types).await.map_err(message)?;
                self.prepared.lock().unwrap().insert(key, statement.clone());
                statement
            }
        };
        let arguments = Vec::from_iter(call.arguments.iter().map(|it| it as &(dyn ToSql + Sync)));
        let rows = self.client.query(&statement, &arguments).await.map_err(message)?;
        let bytes = |row: &tokio_postgres::Row| {
            (0..row.len()).map(|at| row.get::<_, Option<Bytes>>(at).map(|it| it.0)).collect()
        };
        let mut answer: Answer = rows.iter().map(bytes).collect();
        answer.sort();
        Ok(answer)
    }

    /// Runs the key query of a call that gave this answer.
    pub async fn names(
        &self,
        key_query: &KeyQuery,
        call: &Call,
        answer: &Answer,
    ) -> Result<Vec<String>, Refusal> {
        let mut call = Call { sql: key_query.sql().to_owned(), ..call.clone() };
        for mut returned in key_query.returned() {
            // A migration may have taken the output away. The key query then says so, or fails.
            let output = returned.output;
            answer.iter().for_each(|row| returned.add(row.get(output).and_then(Option::as_deref)));
            call.types.push(returned.array_type);
            call.arguments.push(Argument::Binary(returned.encode()));
        }
        let reply = self.run(&call).await.map_err(|error| key_query.note_failure(error))?;
        key_query.names(std::str::from_utf8(reply[0][0].as_ref().unwrap()).unwrap())
    }
}

async fn session_of(client: &tokio_postgres::Client) -> Session {
    let messages = client.simple_query(&Session::query()).await.unwrap();
    let parse = |message: &_| {
        if let SimpleQueryMessage::Row(row) = message { Session::parse(row.get(0)?) } else { None }
    };
    messages.iter().find_map(parse).unwrap()
}

fn message(error: tokio_postgres::Error) -> String {
    error.as_db_error().map_or_else(|| error.to_string(), |it| it.message().to_owned())
}

impl ToSql for Argument {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Failure> {
        match self {
            Self::Text(None) => return Ok(IsNull::Yes),
            Self::Text(Some(text)) => out.extend(text.as_bytes()),
            Self::Binary(bytes) => out.extend(bytes),
        }
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        if let Self::Text(_) = self { Format::Text } else { Format::Binary }
    }

    to_sql_checked!();
}

struct Bytes(Vec<u8>);

impl FromSql<'_> for Bytes {
    fn from_sql(_: &Type, raw: &[u8]) -> Result<Self, Failure> {
        Ok(Self(raw.to_vec()))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}
