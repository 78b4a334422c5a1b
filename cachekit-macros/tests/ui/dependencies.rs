#![allow(unused)]

#[cachekit::cacheable("a:{id}", depends_on = ["user:{ib}"])]
async fn unknown_argument(id: u64) -> u64 { id }

#[cachekit::cacheable("a:{id}", depends_on = ["user:*"])]
async fn wildcard(id: u64) -> u64 { id }

#[cachekit::cacheable("a:{id}", depends_on = ["user:{result.id"])]
async fn unclosed(id: u64) -> u64 { id }

#[cachekit::cacheable("a:{id}", depends_on = 3)]
async fn not_a_template(id: u64) -> u64 { id }

#[cachekit::cacheable("a:{id}", tags = ["user:{result}"])]
async fn result_in_tags(id: u64) -> u64 { id }

#[derive(Clone, serde::Serialize, serde::Deserialize)]
struct Article { author: u64 }

#[cachekit::cacheable("a:{id}", depends_on = ["user:{result.autor}"])]
async fn unknown_field(id: u64) -> Option<Article> { None }

fn main() {}
