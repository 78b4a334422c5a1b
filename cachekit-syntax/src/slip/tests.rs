use super::Role::{Eviction, Key, Label, Pattern, Prefix};
use super::*;

fn said_of(template: &str, role: Role) -> Option<String> {
    let names = ["id", "org", "author_id", "name"].map(String::from);
    let slips = in_template(&Template::parse(template).unwrap(), role, Values::Named(&names));
    slips.first().map(Slip::to_string)
}

#[test]
fn each_slip_in_a_template_is_named_with_its_fix() {
    for (template, role, fix) in [
        ("user:$id", Key, "write `{id}`"),
        ("user:$ib", Key, "write `{id}`"),
        ("user:#p0", Key, "write `{0}`"),
        ("user:#a1", Key, "write `{1}`"),
        ("user:$1", Key, "write `{0}`"),
        ("user:%s", Eviction, "write `{0}`"),
        ("{org}:#authorId", Key, "write `{author_id}`"),
        ("user:{{id}}", Key, "write `{id}`"),
        ("user:${id}", Key, "`$` before"),
        ("user:#{id}", Label, "`#` before"),
        ("user:id", Eviction, "write `{id}`"),
        ("users/:name", Key, "write `{name}`"),
        ("org:{org}:user:id", Eviction, "write `{id}`"),
        ("user-id", Eviction, "write `{id}`"),
        ("user:%(id)s", Eviction, "write `{id}`"),
        ("user:%:posts", Pattern, "`%`"),
        ("user:[0-9]*", Pattern, "`[0-9]`"),
        ("{id}:a,{id}:b", Eviction, "','"),
        ("user:*", Prefix, "a prefix without it"),
        ("user:*", Label, "plain text"),
        ("user:.*", Pattern, "`.*`"),
        ("^user:", Prefix, "`^`"),
        ("user:%", Prefix, "`%`"),
        ("a:{id}, b:{id}", Eviction, "','"),
        ("a,b", Label, "','"),
        ("a:{id};b", Eviction, "';'"),
        ("a:{id} b:{id}", Eviction, "' '"),
        ("user:{id} ", Eviction, "white space"),
        ("\tuser", Key, "white space"),
        ("user: {id}", Key, "white space"),
    ] {
        let said = said_of(template, role).unwrap_or_default();
        assert!(said.contains(fix), "{template:?}: {said:?}");
    }
}

#[test]
fn usual_templates_have_none() {
    for template in [
        "user:{id}",
        "user:id:{id}",
        "user:{id}:name",
        "posts:author_id:{0}",
        "tile:{id},{org}",
        "ids:[a,b]",
        "issue#{id}",
        "top ten",
        "rate:100%:{id}",
        "name",
    ] {
        assert_eq!([said_of(template, Key), said_of(template, Eviction)], [None, None]);
    }
    assert_eq!(said_of("user:*:p?sts", Pattern), None);
}

#[test]
fn a_finished_name_may_hold_more() {
    for (name, role) in [
        ("user:{id}", Key),
        ("user_{id1}.html", Key),
        ("user:<0>:posts", Key),
        ("user:$id", Label),
        ("user:%s", Eviction),
        ("user:*", Eviction),
        ("a:1, b:1", Eviction),
        ("user:7\n", Eviction),
        ("user%", Prefix),
    ] {
        assert!(in_name(name, role).is_some(), "{name:?}");
    }
    for (name, role) in [
        ("user:a%20b@c.d", Eviction),
        ("user:%none:%some%none", Eviction),
        ("user:[a,b]", Eviction),
        ("{user}:7", Key),
        ("cart:{1000}", Key),
        ("app::find<u8,u16>", Eviction),
        ("search:tea, green *", Key),
        ("price:$5", Key),
        ("cart:{7}", Key),
        ("filter:{\"a\":1}", Key),
    ] {
        assert_eq!(in_name(name, role), None, "{name:?}");
    }
}
