//! Random reads. Each has one right answer, apart from the order of its rows.
//!
//! They take `$1` and `$2`, which are integers, `$3` of the kind of `x`, and arrays of each in `$4` and `$5`.

use fastrand::Rng;

use super::schema::{INTEGERS, Schema, TABLES, pick, quoted};

pub(super) struct Statements<'a> {
    pub(super) schema: &'a Schema,
    pub(super) random: &'a mut Rng,
    pub(super) aliases: u32,
}

/// Something in a FROM.
#[derive(Clone)]
struct Item {
    alias: String,
    /// Otherwise it has only `id`, `p` and `w`.
    has_all_columns: bool,
    has_unique_id: bool,
}

impl Statements<'_> {
    pub(super) fn arguments(&mut self) -> Vec<(String, Option<String>)> {
        let (random, kind) = (&mut *self.random, self.schema.xy);
        let mut scalar = |kind: &super::schema::Kind, nulls_in_ten| {
            (
                kind.bare_type(random).to_owned(),
                (random.u8(..10) >= nulls_in_ten).then(|| pick(random, kind.values).to_owned()),
            )
        };
        let scalars = [scalar(&INTEGERS, 0), scalar(&INTEGERS, 4), scalar(kind, 1)];
        let arrays = [&INTEGERS, kind]
            .map(|kind| (format!("{}[]", kind.bare_type(random)), Some(kind.array(random))));
        scalars.into_iter().chain(arrays).collect()
    }

    pub(super) fn statement(&mut self) -> String {
        if self.random.u8(..5) < 2 {
            return self.small_statement();
        }
        let (from, items) = self.from(&[], 1);
        let rest = format!("FROM {from} WHERE {}", self.filter(&items, &[], 1));
        let (key, number) = (self.integer(&items), self.integer(&items));
        match self.random.u8(..12) {
            0 => format!("SELECT count(*), sum({number}) {rest}"),
            1 => format!(
                "SELECT {key}, max({number}), {} {rest} GROUP BY 1 HAVING count(*) < 3",
                self.counted(&key)
            ),
            2 => format!("SELECT DISTINCT {key}, {number} {rest} ORDER BY 2, 1 LIMIT 2"),
            3 => format!(
                "SELECT {0}.id, sum({number}) OVER () {rest} ORDER BY 1 LIMIT 2",
                items[0].alias
            ),
            4..8 if items.iter().all(|item| item.has_unique_id) => {
                let ids = Vec::from_iter(items.iter().map(|item| format!("{}.id", item.alias)))
                    .join(", ");
                let shown = if self.random.bool() {
                    format!("{}.id", items[0].alias)
                } else {
                    self.integer(&items)
                };
                format!(
                    "SELECT {shown}, {} {rest} ORDER BY {number}, {ids} LIMIT {}",
                    self.outputs(&items, &shown),
                    self.random.u8(1..3)
                )
            }
            _ => format!("SELECT {key}, {} {rest}", self.outputs(&items, &key)),
        }
    }

    /// In a large statement, one scan's dependencies often hide what another's lack.
    fn small_statement(&mut self) -> String {
        let depth = pick(self.random, &[0, 1, 1]);
        let (from, item) = self.item(&[], depth);
        let items = [item];
        let filter = if self.random.u8(..4) == 0 {
            self.filter(&items, &[], 1)
        } else {
            self.comparison(&items)
        };
        format!("SELECT {0}.id, {0}.w FROM {from} WHERE {filter}", items[0].alias)
    }

    /// `shown` is one more output.
    fn outputs(&mut self, items: &[Item], shown: &str) -> String {
        let output = |_| {
            let item = self.item_of(items);
            match self.random.u8(..24) {
                0..4 => self.counted(shown),
                4 | 5 => {
                    let column = self.integer(items);
                    self.counted(&column)
                }
                6..9 => format!("to_jsonb({})", item.alias),
                9 if self.random.u8(..4) == 0 => format!("peek({}::int8)", self.integer(items)),
                10..18 if item.has_all_columns => format!(
                    "{}.{}",
                    item.alias,
                    pick(self.random, &["x", "y", "z", "tags", "body"])
                ),
                _ => self.integer(items),
            }
        };
        Vec::from_iter((0..2).map(output)).join(", ")
    }

    fn counted(&mut self, column: &str) -> String {
        let (table, key) = (pick(self.random, &TABLES), pick(self.random, &["id", "p"]));
        format!("(SELECT sum(k.w) FROM {table} k WHERE k.{key} = {column})")
    }

    fn item_of(&mut self, items: &[Item]) -> Item {
        items[self.random.usize(..items.len())].clone()
    }

    fn integer(&mut self, items: &[Item]) -> String {
        format!("{}.{}", self.item_of(items).alias, pick(self.random, &["id", "id", "p", "p", "w"]))
    }

    /// `x` or `y`.
    fn of_kind(&mut self, items: &[Item]) -> Option<String> {
        let item = Some(self.item_of(items)).filter(|item| item.has_all_columns)?;
        Some(format!("{}.{}", item.alias, pick(self.random, &["x", "x", "y"])))
    }

    /// Two columns that can be compared.
    fn pair(&mut self, left: &[Item], right: &[Item]) -> (String, String) {
        let of_kind =
            self.of_kind(left).zip(self.of_kind(right)).filter(|_| self.random.u8(..3) == 0);
        of_kind.unwrap_or_else(|| (self.integer(left), self.integer(right)))
    }

    fn table(&mut self) -> (&'static str, Item) {
        self.aliases += 1;
        let table = pick(self.random, &TABLES);
        (
            table,
            Item {
                alias: format!("t{}", self.aliases),
                has_all_columns: true,
                has_unique_id: true,
            },
        )
    }

    fn from(&mut self, outer: &[Item], depth: u8) -> (String, Vec<Item>) {
        let (mut from, first) = self.item(outer, depth);
        let mut items = vec![first];
        for _ in 0..pick(self.random, if depth > 0 { &[0, 0, 1, 1, 1, 2] } else { &[0, 0, 0, 1] }) {
            let kind = pick(self.random, &["", "", "LEFT", "LEFT", "RIGHT", "FULL"]);
            let is_lateral = ["", "LEFT"].contains(&kind) && self.random.u8(..4) == 0;
            let (joined, item) =
                if is_lateral { self.lateral(&items) } else { self.item(outer, depth) };
            let (left, right) = self.pair(&items, std::slice::from_ref(&item));
            items.push(item);
            let mut on = if is_lateral {
                format!(
                    "{}.p {}",
                    items[items.len() - 1].alias,
                    pick(self.random, &["= $1", "IS NOT NULL"])
                )
            } else {
                format!("{left} = {right}")
            };
            if self.random.u8(..5) < 2 {
                on += &format!(" AND {}", self.comparison(&items));
            }
            from += &format!(" {kind} JOIN {joined} ON {on}");
        }
        (from, items)
    }

    /// One of its outputs is a column of an item before it.
    fn lateral(&mut self, before: &[Item]) -> (String, Item) {
        let (table, item) = self.table();
        let (key, other, limit) = (
            self.integer(before),
            self.integer(before),
            pick(self.random, &["", "", "ORDER BY w, id LIMIT 1"]),
        );
        let alias = &item.alias;
        let text = format!(
            "LATERAL (SELECT id, {other} AS p, w FROM {table} WHERE p = {key} {limit}) {alias}"
        );
        (text, Item { has_all_columns: false, ..item })
    }

    fn item(&mut self, outer: &[Item], depth: u8) -> (String, Item) {
        let (table, item) = self.table();
        let few = Item { has_all_columns: false, has_unique_id: false, ..item.clone() };
        let (alias, other) = (item.alias.clone(), pick(self.random, &TABLES));
        if depth == 0 || self.random.bool() {
            return match self.random.u8(..16) {
                0 => (format!("v {alias}"), few),
                1 => (format!("g {alias}"), few),
                2 => (format!("c_high {alias}"), item),
                _ => (format!("{table} {alias}"), item),
            };
        }
        let filter = if self.random.u8(..3) == 0 {
            self.filter(std::slice::from_ref(&item), outer, 0)
        } else {
            "true".to_owned()
        };
        let rest = format!("FROM {table} {alias} WHERE {filter}");
        let (query, item) = match self.random.u8(..14) {
            0 => (format!("SELECT * {rest}"), item),
            1 => (
                format!(
                    "SELECT * {rest} ORDER BY w, id {}",
                    pick(self.random, &["LIMIT 2", "OFFSET 2"])
                ),
                item,
            ),
            2 => (format!("SELECT DISTINCT ON (w) * {rest} ORDER BY w, id"), item),
            3 => (format!("SELECT id, p, count(*) OVER (ORDER BY id) AS w {rest}"), few),
            4 | 5 => {
                let operation =
                    pick(self.random, &["UNION ALL", "UNION ALL", "UNION", "EXCEPT", "INTERSECT"]);
                (format!("SELECT id, p, w {rest} {operation} SELECT id, p, w FROM {other}"), few)
            }
            6 => (
                format!(
                    "SELECT p AS id, p, sum(w) AS w {rest} GROUP BY {}",
                    pick(self.random, &["p", "ROLLUP (p)"])
                ),
                few,
            ),
            7 if self.schema.xy.is_exact => {
                let columns = "min(id) AS id, max(p) AS p, count(*) AS w, x, x AS y, 1 AS z, ARRAY[x] AS tags, '' AS body";
                (
                    format!("SELECT {columns} {rest} GROUP BY x"),
                    Item { has_unique_id: false, ..item },
                )
            }
            7 => (format!("SELECT DISTINCT p AS id, p, w {rest}"), few),
            8 => (format!("WITH k AS (SELECT * {rest}) SELECT * FROM k"), item),
            9 => (
                format!(
                    "WITH k AS (SELECT * {rest}) SELECT id, p, (SELECT sum(w) FROM k) AS w FROM k"
                ),
                few,
            ),
            10 => {
                let step = format!(
                    "SELECT n.id::int8, n.p::int8, n.w FROM {other} n JOIN k ON n.p = k.id"
                );
                (
                    format!(
                        "WITH RECURSIVE k AS (SELECT id::int8, p::int8, w {rest} UNION {step}) SELECT * FROM k"
                    ),
                    few,
                )
            }
            11 => (format!("SELECT id, p, w, unnest(tags) IS NULL AS item {rest}"), few),
            12 => (
                format!(
                    "SELECT id, p, w FROM (SELECT id, p {rest}) s {} JOIN (SELECT id, w FROM {other}) u USING (id)",
                    pick(self.random, &["", "LEFT", "RIGHT", "FULL"])
                ),
                few,
            ),
            _ => (
                format!(
                    "SELECT n AS id, n AS p, 1 AS w FROM {}",
                    pick(self.random, &["unnest($4) AS n", "(VALUES (1), ($1)) AS s (n)"])
                ),
                few,
            ),
        };
        (format!("({query}) {alias}"), item)
    }

    fn filter(&mut self, items: &[Item], outer: &[Item], depth: u8) -> String {
        let not = pick(self.random, &["", "", "NOT "]);
        match self.random.u8(..20) {
            0 | 1 => "true".to_owned(),
            2 | 3 => format!("({} OR {})", self.comparison(items), self.comparison(items)),
            4 => format!("($2 IS NULL OR {} = $2)", self.integer(items)),
            5 | 6 if !outer.is_empty() => {
                let (own, other) = self.pair(items, outer);
                format!("{own} = {other}")
            }
            5..9 if depth > 0 => {
                format!("{} AND {}", self.comparison(items), self.filter(items, outer, depth))
            }
            9..12 if depth > 0 => {
                let (from, inner) = self.from(items, 0);
                let ((own, other), more) =
                    (self.pair(&inner, items), self.filter(&inner, items, 0));
                let outputs = pick(self.random, &["", "", "count(*)"]);
                format!(
                    "{not}EXISTS (SELECT {outputs} FROM {from} WHERE {own} = {other} AND {more})"
                )
            }
            12..15 if depth > 0 => {
                let (from, inner) = self.item(items, 1);
                let inner = [inner];
                let ((own, other), filter) =
                    (self.pair(&inner, items), self.filter(&inner, items, 0));
                let query = format!("SELECT {own} FROM {from} WHERE {filter}");
                match self.random.u8(..6) {
                    0 => format!("{other} = ANY (ARRAY({query}))"),
                    1 => format!("{other} = ALL ({query})"),
                    2 => format!(
                        "{} = ({} ORDER BY 1 LIMIT 1)",
                        self.integer(items),
                        query.replacen(&own, &self.integer(&inner), 1)
                    ),
                    _ => format!("{other} {not}IN ({query})"),
                }
            }
            _ => self.comparison(items),
        }
    }

    fn comparison(&mut self, items: &[Item]) -> String {
        let (kind, number) = (self.schema.xy, self.integer(items));
        let Some(column) = self.of_kind(items).filter(|_| self.random.bool()) else {
            let forms = [
                "= $1",
                "= $1",
                "= $1",
                "= $1",
                "= 2",
                "= $1 + 1",
                "= -1",
                "= ANY ($4)",
                "= ANY ('{2,3}')",
                "IN (1, $1)",
                "<> ALL ($4)",
                "= ALL ($4)",
                "> $1",
                "IS NULL",
                "IS NOT DISTINCT FROM $2",
                "= $1 IS NOT TRUE",
            ];
            return format!("{number} {}", pick(self.random, &forms));
        };
        let (literal, ty) = (quoted(pick(self.random, kind.values)), kind.bare_type(self.random));
        let tags = format!("{}.tags", column.split('.').next().unwrap());
        let is_text = kind.is_text();
        match self.random.u8(..22) {
            0 | 1 => format!("{column} = {literal}"),
            2 => format!("{column} = $3::{ty}"),
            3 | 4 => format!("{column}::{ty} = $3::{ty}"),
            5 => format!("{column} = ANY ($5)"),
            6 => format!("$3 = ANY ({tags})"),
            7 => format!("{tags} && ARRAY[{literal}]::{ty}[]"),
            8 | 9 => format!("{tags}::{ty}[] @> $5::{ty}[]"),
            10 if self.random.bool() => format!("{tags}::{ty}[] <@ $5::{ty}[]"),
            10 => format!(
                "{tags}::{ty}[] @> ARRAY(SELECT k FROM unnest($5::{ty}[]) AS k WHERE $2 > 2)"
            ),
            11 => self
                .of_kind(items)
                .map_or("true".to_owned(), |other| format!("{other} = ANY ({tags})")),
            12 | 13 if is_text => {
                format!("lower({column}{}) = lower($3)", pick(self.random, &["", "", "::bytewise"]))
            }
            14 | 15 if is_text => format!("{column}::loose_text = $3::text"),
            // These casts keep the type's equality, but not every value.
            16..19 if is_text => format!("{column}::varchar(1) = 'a'"),
            16..19 if kind.types[0] == "numeric" => format!("{column}::numeric(3, 0) = 0"),
            12 => format!(
                "{}.z = {}",
                column.split('.').next().unwrap(),
                quoted(pick(self.random, self.schema.z.values))
            ),
            _ => format!("{column} = $3"),
        }
    }
}
