//! A service with an ordered map, an index and timers, in three programs. The second has wider years
//! than the first, which is an everyday change, and the third migrates them.
//!
//! The stored fixtures were written by it, so its names, types and behaviour must never change.

use std::fmt::Debug;
use std::time::Duration;

use htr::{
    Builder, Index, Mode, Never, OrderedMap, Query, Replica, Schema, Service, Timers, Tx, TxResult,
    Update, Value, View,
};
use serde::{Deserialize, Serialize};

use crate::depot::Always;

/// The type that tells the programs apart.
pub trait Year: Value + Copy + Debug + From<u16> {
    fn declare_changes(_: &mut Schema) {}
}

pub type First = u16;
pub type Second = u32;
pub type Third = u64;

impl Year for First {}
impl Year for Second {}
impl Year for Third {
    fn declare_changes(schema: &mut Schema) {
        schema.migrate("books", 2, |old: Book<Second>| Book {
            title: old.title,
            year: u64::from(old.year) + 10_000,
            is_lent: old.is_lent,
        });
    }
}

/// An author, and a number among that author's books.
type Key = (String, u8);

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Book<Y> {
    title: String,
    year: Y,
    is_lent: bool,
}

pub struct Library<Y> {
    books: OrderedMap<Key, Book<Y>>,
    by_title: Index<String, Key, Book<Y>>,
    loans: Timers<Key, Return>,
}

/// Adds a book by this author, from this year.
#[derive(Serialize, Deserialize)]
pub struct Shelve(pub String, pub u16);

impl<Y: Year> Update<Library<Y>> for Shelve {
    const NAME: &str = "shelve";
    type Output = ();
    type Error = Never;

    fn run(&self, library: &Library<Y>, tx: &mut Tx) -> TxResult<()> {
        let last = library.books.prefix(tx, &self.0)?.next_back();
        let number = last.map_or(0, |((_, number), _)| number.wrapping_add(1));
        let book = Book {
            title: format!("{}, vol. {number}", self.1),
            year: self.1.into(),
            is_lent: false,
        };
        library.books.insert(tx, (self.0.clone(), number), book);
        Ok(())
    }
}

/// Lends the first book that is in, for so many seconds.
#[derive(Serialize, Deserialize)]
pub struct Lend(pub u32);

impl<Y: Year> Update<Library<Y>> for Lend {
    const NAME: &str = "lend";
    type Output = ();
    type Error = Never;

    fn run(&self, library: &Library<Y>, tx: &mut Tx) -> TxResult<()> {
        let found = library.books.iter(tx)?.find(|(_, book)| !book.is_lent);
        if let Some((key, mut book)) = found.map(|(key, book)| (key, Book::clone(&book))) {
            book.is_lent = true;
            library.books.insert(tx, key.clone(), book);
            let due = tx.now() + Duration::from_secs(self.0.into());
            library.loans.schedule(tx, key.clone(), due, Return(key))?;
        }
        Ok(())
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Return(Key);

impl<Y: Year> Update<Library<Y>> for Return {
    const NAME: &str = "return";
    type Output = ();
    type Error = Never;

    fn run(&self, library: &Library<Y>, tx: &mut Tx) -> TxResult<()> {
        if let Some(mut book) = library.books.get(tx, &self.0)? {
            book.is_lent = false;
            library.books.insert(tx, self.0.clone(), book);
        }
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
pub struct Years;

impl<Y: Year> Query<Library<Y>> for Years {
    const NAME: &str = "years";
    type Output = Vec<Y>;

    fn run(&self, library: &Library<Y>, view: &mut View) -> Vec<Y> {
        Vec::from_iter(library.books.iter(view).values().map(|book| book.year))
    }
}

pub fn builder<Y: Year>(mode: Mode) -> Builder<Library<Y>> {
    let service = Service::new(|schema| {
        Y::declare_changes(schema);
        let books = schema.ordered_map("books");
        Library {
            books,
            by_title: schema.index("by title", books, |_, it: &Book<Y>| it.title.clone()),
            loans: Timers::new(schema, "loans"),
        }
    });
    let service = service.update::<Shelve>().update::<Lend>().query::<Years>();
    let service = service.timers(|library| library.loans);
    Replica::builder(service).oracle(Always(mode)).workers(1)
}

/// A line for each book, and one for the order of their titles.
pub fn contents<Y: Year>(replica: &Replica<Library<Y>>) -> String {
    replica.read(|library, view| {
        let books = library.books.iter(view).map(|(key, book)| {
            let due = library.loans.due(view, &key).map(|_| "a timer waits");
            format!("{key:?} {book:?} {due:?}\n")
        });
        let titles = Vec::from_iter(library.by_title.iter(view).map(|(key, _)| key));
        format!("{}by title: {titles:?}\n", String::from_iter(books))
    })
}
