//! Cuts that race with links and with evictions.

use std::sync::Arc;

use shuttle::thread;

use super::{Basis, Cell, Graph, Role};

fn name(text: &str) -> Arc<Cell> {
    Cell::living(Role::Dependency, &text.into())
}

fn entry(graph: &Arc<Graph>, parts: [&Arc<Cell>; 2]) -> Basis {
    Basis::new(graph.bundle(parts.map(Arc::clone).into()).unwrap())
}

fn evict(graph: &Graph, name: Option<Arc<Cell>>) {
    name.iter().for_each(|name| graph.kill(name, 1));
    graph.kill_cut(|| 1);
}

#[test]
fn a_cut_does_not_hide_an_earlier_death() {
    let check = || {
        let (graph, row) = (Graph::new(0), name("row"));
        let inner = entry(&graph, [&row, &name("other")]);
        let read = inner.cell().clone();
        evict(&graph, Some(row));
        let displacing = thread::spawn(|| drop(inner));
        let outer = entry(&graph, [&name("inner"), &read]);
        displacing.join().unwrap();
        assert!(!outer.cell().is_alive());
    };
    shuttle::check_random_with_seed(check, 0, 5_000);
}

#[test]
fn an_eviction_of_a_forgotten_name_waits_for_another_that_is_under_way() {
    let check = || {
        let (graph, row) = (Graph::new(0), name("row"));
        let inner = entry(&graph, [&row, &name("forgotten")]);
        let middle = entry(&graph, [&name("inner"), inner.cell()]);
        let outer = entry(&graph, [&name("middle"), middle.cell()]);
        let cut = inner.cell().clone();
        drop(inner);
        assert!(outer.cell().is_alive());
        let shared = graph.clone();
        let other = thread::spawn(move || evict(&shared, Some(row)));
        while cut.is_alive() {
            thread::yield_now();
        }
        evict(&graph, None);
        assert!(!outer.cell().is_alive());
        other.join().unwrap();
    };
    shuttle::check_random_with_seed(check, 0, 5_000);
}
