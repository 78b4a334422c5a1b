//! Compiles every Rust snippet in the README and the docs.

macro_rules! pages {
    ($($page:ident)*) => {$(
        #[doc = include_str!(concat!("../../docs/", stringify!($page), ".md"))]
        mod $page {}
    )*};
}

pages!(answers architecture attributes clients configuration consistency development format);
pages!(freshness http invalidation migrating operating performance plain service stores testing);
#[cfg(feature = "servers")]
pages!(database queries servers);

#[cfg(feature = "servers")]
#[doc = include_str!("../../README.md")]
mod readme {}
