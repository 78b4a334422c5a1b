//! A random schema, and random writes and migrations on it.
//!
//! The tables `a`, `b` and `c` have columns of the same names. `id`, `p` and `w` are integers. `x`, `y` and the
//! items of `tags` are of one [`Kind`], and `z` of another, each in a type of that kind that is drawn for it.

use fastrand::Rng;

pub(super) const TABLES: [&str; 3] = ["a", "b", "c"];

/// Types that can be compared with each other, and a few values, of which some are equal in only some types.
pub(super) struct Kind {
    pub(super) types: &'static [&'static str],
    pub(super) values: &'static [&'static str],
    /// Values that are equal are the same, so it does not matter which of them a group shows.
    pub(super) is_exact: bool,
}

pub(super) const INTEGERS: Kind = Kind {
    types: &["int2", "int4", "int8", "small"],
    values: &["1", "2", "3", "4", "-1"],
    is_exact: true,
};

/// Two columns with different collations of their own cannot be compared, and whether the server notices that
/// depends on its plan. So each kind has only one.
const TEXTS: Kind = Kind {
    types: &[
        "text",
        "text",
        "varchar(8)",
        "citext",
        "email",
        "char(3)",
        "text COLLATE loose",
        "text COLLATE loose",
    ],
    values: &["a", "A", "a ", "é", "É", "b'"],
    is_exact: false,
};

const BYTEWISE_TEXTS: Kind =
    Kind { types: &["text", "varchar(8)", "citext", "citext", "text COLLATE \"C\""], ..TEXTS };

const KINDS: [&Kind; 11] = [
    &INTEGERS,
    &TEXTS,
    &TEXTS,
    &BYTEWISE_TEXTS,
    &BYTEWISE_TEXTS,
    &Kind {
        types: &["numeric", "numeric", "numeric(6,2)", "float8", "float4"],
        values: &["1", "1.0", "1.00", "2", "0.1"],
        is_exact: false,
    },
    &Kind { types: &["numeric", "int4", "int8"], values: &["1", "2", "3"], is_exact: false },
    &Kind {
        types: &["timestamp", "timestamp", "timestamptz", "timestamptz", "date"],
        values: &["2024-02-29", "2024-02-29 12:00", "2024-03-01", "1999-12-31", "infinity"],
        is_exact: true,
    },
    &Kind {
        types: &["uuid"],
        values: &[
            "00000000-0000-0000-0000-000000000001",
            "ffffffff-0000-0000-0000-00000000000a",
            "A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11",
        ],
        is_exact: true,
    },
    &Kind { types: &["mood"], values: &["sad", "ok", "it's"], is_exact: true },
    &Kind { types: &["interval"], values: &["1 day", "24 hours", "2 days"], is_exact: false },
];

pub(super) struct Schema {
    pub(super) xy: &'static Kind,
    pub(super) z: &'static Kind,
    /// Whether a migration has added the column `added`.
    has_added: bool,
}

pub(super) fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

pub(super) fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

impl Kind {
    pub(super) fn is_text(&self) -> bool {
        self.types[0] == "text"
    }

    /// Without a length or a collation, as that of a parameter or a cast.
    pub(super) fn bare_type(&self, random: &mut Rng) -> &'static str {
        let ty = pick(random, self.types).split([' ', '(']).next().unwrap();
        if ty == "char" { "bpchar" } else { ty }
    }

    /// The text of an array. It may be empty, or hold NULL.
    pub(super) fn array(&self, random: &mut Rng) -> String {
        let count = pick(random, &[0, 1, 1, 2, 2]);
        let items = (0..count).map(|_| {
            if random.u8(..10) == 0 {
                "NULL".to_owned()
            } else {
                format!("\"{}\"", pick(random, self.values))
            }
        });
        format!("{{{}}}", Vec::from_iter(items).join(","))
    }

    fn literal(&self, random: &mut Rng) -> String {
        if random.u8(..8) == 0 { "NULL".to_owned() } else { quoted(pick(random, self.values)) }
    }
}

impl Schema {
    pub(super) fn new(random: &mut Rng) -> Self {
        Self { xy: pick(random, &KINDS), z: pick(random, &KINDS), has_added: false }
    }

    /// It replaces the schema `public`. `front` comes before that on the search path.
    pub(super) fn script(&self, random: &mut Rng) -> String {
        let mut script = String::from(
            "DROP SCHEMA IF EXISTS public, front CASCADE; CREATE SCHEMA public; CREATE SCHEMA front;
             SET search_path = public;
             CREATE EXTENSION citext; CREATE DOMAIN email AS citext; CREATE DOMAIN small AS int4;
             CREATE TYPE mood AS ENUM ('sad', 'ok', 'it''s');
             DO $$ BEGIN
               CREATE COLLATION loose (provider = icu, locale = '@colStrength=secondary', deterministic = false);
             EXCEPTION WHEN feature_not_supported THEN CREATE COLLATION loose FROM \"POSIX\"; END $$;
             CREATE DOMAIN loose_text AS text COLLATE loose; CREATE DOMAIN bytewise AS text COLLATE \"C\";
             CREATE FUNCTION peek(int8) RETURNS int8 IMMUTABLE LANGUAGE plpgsql
               AS 'BEGIN RETURN (SELECT count(*) FROM c WHERE p = $1); END';",
        );
        for table in TABLES {
            script += &self.table(random, table);
        }
        script + &Self::views(random) + "RESET search_path;"
    }

    fn table(&self, random: &mut Rng, name: &str) -> String {
        let [id, p, x, y, item, z] = [&INTEGERS, &INTEGERS, self.xy, self.xy, self.xy, self.z]
            .map(|kind| pick(random, kind.types));
        let tags = item
            .split_once(' ')
            .map_or(format!("{item}[]"), |(ty, collation)| format!("{ty}[] {collation}"));
        let columns = [
            format!("id {id} NOT NULL"),
            format!("p {p}"),
            "w int".into(),
            format!("x {x}"),
            format!("y {y}"),
            format!("z {z}"),
            format!("tags {tags}"),
            "body text".into(),
        ];
        let mut script =
            format!("CREATE TABLE {name} (gone int, {}, PRIMARY KEY (id))", columns.join(", "));
        script += &match name == "c" && random.bool() {
            // One partition has its columns in another order.
            true => format!(
                " PARTITION BY RANGE (id); ALTER TABLE c DROP gone; CREATE TABLE c_low PARTITION OF c FOR VALUES FROM (MINVALUE) TO (3);
                 CREATE TABLE c_high ({}); ALTER TABLE c ATTACH PARTITION c_high DEFAULT;",
                Vec::from_iter(columns.into_iter().rev()).join(", ")
            ),
            false => format!("; ALTER TABLE {name} DROP gone;"),
        };
        let lower = if self.xy.is_text() { "lower(x)" } else { "y" };
        for key in ["p", "x", "x, w", "y", "z", lower].into_iter().filter(|_| random.u8(..4) > 0) {
            script += &format!("CREATE INDEX ON {name} ({key});");
        }
        script
    }

    fn views(random: &mut Rng) -> String {
        let [first, second, third] = [(); 3].map(|()| pick(random, &TABLES));
        format!(
            "CREATE OR REPLACE VIEW public.v AS SELECT s.id::int8, s.p::int8, t.w FROM {first} s LEFT JOIN {second} t ON t.id = s.p;
             DROP VIEW IF EXISTS public.g;
             CREATE VIEW public.g AS SELECT p AS id, p, sum(w) AS w FROM {third} WHERE id <> {} GROUP BY p;",
            random.u8(1..5)
        )
    }

    fn value(&self, random: &mut Rng, column: &str) -> String {
        match column {
            "x" | "y" => self.xy.literal(random),
            "z" => self.z.literal(random),
            // More items than a trigger hashes.
            "tags" if random.u8(..12) == 0 => quoted(&format!(
                "{{{}}}",
                vec![format!("\"{}\"", pick(random, self.xy.values)); 300].join(",")
            )),
            "tags" => quoted(&self.xy.array(random)),
            // It does not compress, and is too large for a trigger to compare.
            "body" if random.u8(..4) == 0 => format!(
                "(SELECT string_agg(md5(n || '{}'), '') FROM generate_series(1, 200) AS n)",
                random.u8(..2)
            ),
            "body" => quoted(pick(random, &["short", "Short"])),
            _ => INTEGERS.literal(random),
        }
    }

    pub(super) fn insert(&self, random: &mut Rng, table: &str) -> String {
        let columns = ["p", "w", "x", "y", "z", "tags", "body"];
        let values = columns.map(|column| self.value(random, column)).join(", ");
        format!(
            "INSERT INTO {table} (id, {}) VALUES ({}, {values}) ON CONFLICT DO NOTHING;",
            columns.join(", "),
            random.u8(1..7)
        )
    }

    /// It may fail, as by a duplicate key.
    pub(super) fn write(&self, random: &mut Rng) -> String {
        let table = pick(random, &["a", "a", "a", "b", "b", "b", "c", "c", "c", "c_high"]);
        let (id, column) = (
            random.u8(1..7),
            pick(random, &["id", "p", "p", "w", "w", "x", "x", "y", "z", "tags", "body"]),
        );
        match random.u8(..20) {
            0..5 => self.insert(random, table),
            5..7 => format!("DELETE FROM {table} WHERE id = {id};"),
            7 => format!(
                "UPDATE {table} SET {column} = {} WHERE id >= {id};",
                self.value(random, column)
            ),
            8 if self.has_added => {
                format!("UPDATE {table} SET added = {} WHERE id = {id};", random.u8(..9))
            }
            9 => self.write(random) + &self.write(random),
            _ => format!(
                "UPDATE {table} SET {column} = {} WHERE id = {id};",
                self.value(random, column)
            ),
        }
    }

    /// It may fail too, as when a view uses the column.
    pub(super) fn migration(&mut self, random: &mut Rng) -> String {
        let table = pick(random, &TABLES);
        let (alter, ty) = (format!("ALTER TABLE {table}"), pick(random, self.xy.types));
        let refill = Vec::from_iter((0..5).map(|_| self.insert(random, table))).concat();
        match random.u8(..14) {
            0 | 1 => {
                self.has_added = true;
                TABLES.map(|table| format!("ALTER TABLE {table} ADD IF NOT EXISTS added int DEFAULT 0;")).concat()
            }
            2 => format!("{alter} DROP z; {alter} ADD z {};", pick(random, self.z.types)),
            3 => format!("{alter} RENAME x TO t; {alter} RENAME y TO x; {alter} RENAME t TO y;"),
            4 => format!("{alter} RENAME body TO text{}; {alter} ADD body text;", random.u16(..)),
            5 | 6 => format!("{alter} ALTER {} TYPE {ty};", pick(random, &["x", "y"])),
            7 => format!("CREATE INDEX ON {table} ({});", pick(random, &["w", "y"])),
            8 => Self::views(random),
            9 => "ALTER TABLE a RENAME TO t; ALTER TABLE b RENAME TO a; ALTER TABLE t RENAME TO b;".to_owned(),
            10 => "ALTER TYPE mood RENAME VALUE 'ok' TO 't'; ALTER TYPE mood RENAME VALUE 'sad' TO 'ok';
                   ALTER TYPE mood RENAME VALUE 't' TO 'sad';"
                .to_owned(),
            11 => format!("{alter} DISABLE TRIGGER USER; {}", self.write(random)),
            12 => format!("CREATE TABLE front.{table} (LIKE public.{table} INCLUDING ALL); {refill}"),
            _ => format!("TRUNCATE {table}; {}", self.insert(random, table)),
        }
    }
}
