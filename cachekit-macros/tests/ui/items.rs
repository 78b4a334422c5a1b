#![allow(unused)]

trait Declared {
    #[cachekit::cacheable("a")]
    async fn without_body(&self) -> u8;
}

#[cachekit::cacheable("a")]
const fn at_compile_time() -> u8 { 0 }

#[cachekit::cacheable("a", refresh_after = 1, background)]
fn p1() -> u8 { 0 }

#[cachekit::cacheable("a", soft_timeout = 1)]
fn p2() -> u8 { 0 }

#[cachekit::cacheable("a", cron = "* * * * *")]
fn p3() -> u8 { 0 }

#[cachekit::cacheable("a")]
struct NotAFunction;

#[cachekit::cacheable("a")]
async fn f2() -> impl Clone { 0 }

#[cachekit::cacheable("a", soft_timeout = 1)]
async fn f3(id: &mut u8) -> u8 { 0 }

#[cachekit::cacheable("a", soft_timeout = 1)]
async fn f4(name: Option<&str>) -> u8 { 0 }

#[cachekit::cacheable("a", soft_timeout = 1)]
async fn f5(id: impl Clone) -> u8 { 0 }

#[cachekit::cacheable("a", soft_timeout = 1)]
async fn f6((a, b): (u8, u8)) -> u8 { a }

fn main() {}
