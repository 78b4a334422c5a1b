//! What could be right as written, and probably is not.
//!
//! A stable compiler has no way for a macro to warn. So each warning is the use of a deprecated constant,
//! whose note is the message.

use cachekit_syntax::duration::{self, Span as Purpose};
use cachekit_syntax::slip::{self, Role, Slip, Values};
use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, quote};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Expr, Lit, Result};

use crate::function::Function;
use crate::options::{self, Options, Setting};
use crate::template::Template;
use crate::tokens::{flatten, generated_at};
use crate::types::is_written_as_a_value;
use crate::usage;

const UNLESS_MEANT: &str = ", or add `as_written` if you mean it";

pub(crate) struct Lint {
    pub(crate) location: Span,
    pub(crate) message: String,
}

/// A statement.
impl ToTokens for Lint {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        let (name, message) = (Ident::new("SLIP", generated_at(self.location)), &self.message);
        tokens.extend(quote!({
            #[deprecated = #message]
            const #name: u8 = 0;
            let _ = #name;
        }));
    }
}

/// It fails on the slips that are all but certain.
pub(crate) fn find(role: usage::Role, options: &Options, function: &Function) -> Result<Vec<Lint>> {
    let mut lints = Vec::new();
    if options.flag("as_written")?.is_some() {
        return Ok(lints);
    }
    let bindings = function.arguments.bindings().into_iter().map(|it| it.unraw().to_string());
    let bindings = Vec::from_iter(bindings);
    for setting in &options.settings {
        for value in setting.values().unwrap_or_default() {
            let lint = |message| Lint { location: value.span(), message };
            let Some((template, purpose)) =
                Template::in_expression(&value).zip(role_of(setting, role))
            else {
                lints.extend(doubt(setting, &value).map(lint));
                continue;
            };
            let slips = slip::in_template(&template.written, purpose, Values::Named(&bindings));
            for slip in slips.into_iter().filter(|slip| !is_plain_word(slip, options, function)) {
                let refusal = refusal(&slip, setting, role, &template, function);
                if let Some(refusal) = refusal.filter(|_| options::text(&value).is_some()) {
                    return Err(template.error(format!("{refusal}{UNLESS_MEANT}")));
                }
                lints.push(lint(format!("{slip}{UNLESS_MEANT}")));
            }
        }
    }
    Ok(lints)
}

/// A handle such as a pool may happen to share a word with the key.
fn is_plain_word(slip: &Slip, options: &Options, function: &Function) -> bool {
    let Slip::BareName(name) = slip else { return false };
    let mut bindings = function.arguments.bindings_with_arguments().into_iter();
    let is_value =
        bindings.any(|(it, argument)| it.unraw() == name && is_written_as_a_value(&argument.ty));
    options.skips(name) || !(is_value || slip::is_id(name))
}

/// `None` if the option takes no template.
fn role_of(setting: &Setting, role: usage::Role) -> Option<Role> {
    Some(match (setting.name.to_string().as_str(), role) {
        ("key" | "tags", usage::Role::Evicts) => Role::Eviction,
        ("key", _) => Role::Key,
        ("tags" | "depends_on", _) => Role::Label,
        ("prefix", _) => Role::Prefix,
        ("pattern", _) => Role::Pattern,
        _ => return None,
    })
}

fn refusal(
    slip: &Slip,
    setting: &Setting,
    role: usage::Role,
    template: &Template,
    function: &Function,
) -> Option<String> {
    match (slip, role) {
        (Slip::ForeignPlaceholder { .. }, _) => Some(slip.to_string()),
        (Slip::Wildcard, usage::Role::Evicts) => Some(format!(
            "`*` is plain text here; to match keys, write `pattern = {:?}`",
            template.literal.value()
        )),
        (Slip::Wildcard, _) if setting.name == "depends_on" => Some(
            "`*` is plain text here, and a dependency is one name; name a tag that the writers evict"
                .into(),
        ),
        (Slip::BareName(name), usage::Role::Reads)
            if setting.name == "key" && is_surely_forgotten(name, template, function) =>
        {
            Some(slip.to_string())
        }
        _ => None,
    }
}

fn is_surely_forgotten(name: &str, template: &Template, function: &Function) -> bool {
    const ID_TYPES: [&str; 8] = ["str", "String", "Uuid", "i32", "i64", "u32", "u64", "usize"];
    let is_a_part = template.literal.value().split([':', '/']).skip(1).any(|part| part == name);
    template.written.is_constant()
        && is_a_part
        && function.arguments.list.iter().any(|argument| {
            argument.name().is_some_and(|it| it.ident == name)
                && flatten(&argument.ty)
                    .last()
                    .is_some_and(|it| ID_TYPES.contains(&&*it.to_string()))
        })
}

/// About a duration or a schedule.
fn doubt(setting: &Setting, value: &Expr) -> Option<String> {
    let text = match value {
        Expr::Lit(syn::ExprLit { lit: Lit::Str(text), .. }) => text.value(),
        Expr::Lit(syn::ExprLit { lit: Lit::Int(number), .. }) => number.base10_digits().to_owned(),
        _ => return None,
    };
    let purpose = match setting.name.to_string().as_str() {
        #[cfg(feature = "cron")]
        "cron" => return cachekit_syntax::schedule::Schedule::parse(&text).ok()?.doubt,
        "soft_timeout" => Purpose::Moment,
        "max_wait" | "error_ttl" => Purpose::Wait,
        "ttl" | "none_ttl" | "idle" | "refresh_after" | "stale_if_error" => Purpose::Lifetime,
        _ => return None,
    };
    Some(format!("`{text}` {}", duration::doubt(text.trim(), purpose)?))
}
