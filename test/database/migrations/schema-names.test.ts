import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { literal } from '../../../lib/shared/postgres/quote.js'
import { SEEDED } from '../sql/arbitraries.js'
import { hasFields } from '../../helpers/fields.js'
import { bad, compiled, render, rewrites, stepsOf } from './compiling.js'

const folder = {
  earlier:
    'create table pots (id serial); create type glaze as enum (); create function fire() returns int as $$ ' +
    'select 1 $$ language sql'
}
const withCentral = {
  ...folder,
  central: 'create table accounts (); create function audit() returns int as $$ select 1 $$ language sql'
}
const block = (code) => `do $$ ${code} $$`
const routine = (body, header = '') => `create function f(${header}) returns void language plpgsql as $f$ ${body} $f$`

/** With `<name>` in place of each subquery that stands in for a catalogue. */
function plain (text) {
  let sql = render(text, 'schema', 's', folder).join('; ')
  for (let found; (found = /\(select tenancy_seen\.\* from (?:pg_catalog\.)?(\S+)/.exec(sql));) {
    let end = found.index + 1
    for (let depth = 1; depth > 0; end++) depth += Number(sql[end] === '(') - Number(sql[end] === ')')
    sql = `${sql.slice(0, found.index)}<${found[1]}>${sql.slice(end)}`
  }
  return sql
}

t.test('a string that Postgres reads as a name is redirected', async (t) => {
  rewrites(
    t,
    [
      "create table a (id int default nextval('#.pots_id_seq'::regclass), b int default " +
        "nextval(('#.x'::text)::regclass))",
      "select pg_catalog.setval('#.pots_id_seq', 1), currval('#.x'), pg_get_serial_sequence('#.pots', 'public.id')",
      "select cast('#.pots' as regclass), regclass '#.pots', '#.glaze'::pg_catalog.regtype, " +
        "'#.fire(#.glaze)'::regprocedure, '#'::regnamespace",
      "select to_regclass('#.pots'), to_regclass('#.' || 'pots'), to_regnamespace('#'), " +
        "has_table_privilege('public.role', '#.pots', 'select')",
      "select to_tsvector('#.words', 'public.pots'), to_tsvector('public.pots'), $a$#.pots$a$::regclass",
      "select 'public.plans'::regclass, 'public.citext'::regtype, 'other.pots'::regclass"
    ],
    folder
  )
})

t.test('a test for a bare name does not find a namesake further along the path', async (t) => {
  rewrites(
    t,
    [
      "select to_regclass('@pots'), to_regtype('@glaze'), to_regclass('@accounts'), to_regclass('plans'), " +
        "to_regtype('citext')"
    ],
    withCentral
  )
})

t.test('data that holds the word is left alone', async (t) => {
  rewrites(
    t,
    [
      "insert into pots (schema_name, table_schema, note) values ('public', 'public', 'public.pots')",
      "update pots set table_schema = 'public' where nspname = 'public' or visibility in ('public', 'private')",
      "update pots set default_schema = 'public' where default_schema <> 'public'",
      "create type seen as enum ('public'); alter table @pots add seen text default 'public' check (seen " +
        "<> 'public.pots')",
      "comment on table pots is 'Was public.pots: select * from pg_class where nspname = ''public'''",
      block("begin raise notice 'public.pots'; execute 'update pots set note = $1' using 'public.pots'; end"),
      block(
        "begin execute format('update pots set note = %L, seen = ''public'', a = ''public.pots''', 'public.pots'); end"
      ),
      block(
        "begin execute 'update pots set note = ''' || 'public.pots' || ''', a = ' || quote_literal('public.pots'); end"
      ),
      routine(
        "declare note text := 'public.pots'; begin insert into pots values (note, format('public.%s', note)); end"
      )
    ],
    folder
  )
})

t.test("a statement on the app's own table is no query of a catalogue, even behind a guard that is", async (t) => {
  for (const text of [
    block("begin if exists (select from pg_tables) then delete from pots where table_schema <> 'public'; end if; end"),
    block(
      'declare r record; begin for r in select from pg_tables loop update pots set schema_name = ' +
        "'public'; end loop; end"
    ),
    "update pots set table_schema = 'public' where exists (select from pg_tables)",
    "select from pg_tables where exists (select from pots where table_schema = 'public')"
  ]) { t.equal(plain(text), text.replace('pg_tables', '<pg_tables> pg_tables')) }
})

t.test('no string in an INSERT changes, whatever it holds', async () => {
  const word = fc.constantFrom(
    'public',
    'public.',
    '"public".pots',
    "'",
    '::regclass',
    ' nspname = ',
    'from pg_class ',
    '%I',
    '\\',
    '$$',
    ' '
  )
  fc.assert(fc.property(fc.array(fc.array(word, { maxLength: 6 }), { minLength: 1, maxLength: 4 }), (values) => {
    const text = `insert into pots values (${values.map((words) => literal(words.join('')).trim()).join(', ')})`
    for (const source of [text, `do $b$ begin ${text}; end $b$`]) {
      assert.deepEqual(render(source, 'schema', 's', folder), [source])
    }
  }), SEEDED)
})

t.test("a function's body reaches the tenant's objects, and goes on reaching central and shared ones", async (t) => {
  rewrites(
    t,
    [
      routine(
        "declare a #.pots%rowtype; b #.glaze; begin perform #.fire(), nextval('#.pots_id_seq') from #.pots, " +
          'public.plans; end'
      ),
      "create function f() returns int language sql as 'select count(*) from #.pots where a = ''public.pots'''",
      routine("begin execute format('create table #.%I partition of #.pots default', 'a'); end"),
      'create function f() returns int language plpython3u as $$ public.pots $$',
      'create trigger a after insert on @pots execute function public.audit()'
    ],
    withCentral
  )
  for (const text of [
    routine('begin insert into public.accounts default values; perform from public.by_hand; end'),
    'create function f() returns int return (select 1 from public.accounts)'
  ]) {
    t.match(render(text, 'schema', 's', withCentral)[0], text)
  }
})

t.test('in a function, a name that nothing is known to make is found by the search path, and never only in public', async (t) => {
  const body = (name) => `as $$ select 1 from ${name} $$`
  const made = (text) =>
    render(`create function f() returns int language sql ${text}`, 'schema', 's', folder)[0].split('language sql ')[1]
  t.equal(made(body('public.later')), body('later'))
  t.equal(made(`set search_path = '' ${body('public.later')}`), `set search_path = '' ${body('"s".later')}`)
  t.strictSame(render(routine("begin execute format('select 1 from public.%I', t); end")), [
    routine("begin execute format('select 1 from %I', t); end")
  ])
  t.strictSame(
    render('select public.cube(1)', 'schema', 's', { earlier: 'create function cube(a text) returns int return 1' }),
    ['select cube(1)']
  )
})

t.test('a name that both the central and the tenant folder make stays central in a function, unless the folder put it in public', async (t) => {
  const text = routine('begin delete from public.users; end')
  const bare = compiled(text, { earlier: 'create table users ()', central: 'create table users ()' })
  hasFields(t, [bare.renderSteps('s')[0].sql, bare.warnings], [
    /from public\.users/, [{ message: /both named "users"/ }]
  ])
  hasFields(
    t,
    render(text, 'schema', 's', { earlier: 'create table public.users ()', central: 'create table users ()' }),
    [/from "s"\.users/]
  )
})

t.test('dynamic SQL is followed through variables, formats and helpers', async (t) => {
  rewrites(
    t,
    [
      block("begin execute 'alter table #.pots add a int'; execute $x$drop table #.pots$x$; end"),
      block(
        "begin execute 'drop table #.' || quote_ident('a'); execute format('drop table %I.%I', '^', 'public'); end"
      ),
      block(
        "begin execute 'drop table ' || quote_ident('^') || '.a'; execute format('drop table %s.%s', '#', 'a'); end"
      ),
      block("declare s text := '^'; c text; begin c := format('drop table %I.a', s); execute c; end"),
      block("declare c text; t regclass := '#.pots'; begin select 'drop table #.a' into c; execute c; end"),
      block(
        "declare t text; begin foreach t in array array['#.a', '#.b'] loop execute 'drop table ' || t; end loop; end"
      ),
      block(
        "declare t text; begin for t in select unnest(array['#.a']) loop execute 'drop table ' || t; end loop; end"
      ),
      `${routine("begin execute format('drop table %I.a', s); end", "note text, t regclass, s text default '^'")}; ` +
        "select f('public', '#.pots', '^'), f(s => '^', note => 'public')"
    ],
    folder
  )
  for (const text of [
    "begin execute 'alter function ' || f || ' set search_path = public'; end",
    "begin execute format('alter function %s set search_path to public, pg_temp', f); end",
    "declare p text := 'public, pg_temp'; begin execute format('alter function f() set search_path = %s', p); end"
  ]) t.strictSame(render(block(text)), [block(text.replace('public', '"s", public'))], text)
  t.strictSame(render(block("begin execute format('drop table public.%I', 'a'); end"), 'schema', "it's 100%"),
    [block("begin execute format('drop table \"it''s 100%%\".%I', 'a'); end")])
})

t.test("a catalogue's filter on public means the tenant's schema", async (t) => {
  for (const filter of [
    "table_schema = '^'",
    "'^' = c.table_schema",
    "table_schema::text <> '^'",
    "table_schema in ('other', '^')",
    "table_schema = any (array['^'])",
    "table_schema like '^' and column_default = 'public'",
    "(table_schema)::text = ('^')::text",
    "current_schema() = '^'",
    "table_schema = coalesce(null, '^')",
    "(table_name, c.table_schema) = ('public', '^')",
    "(table_schema, table_name) in (('other', 'public'), ('^', 'a'))",
    "table_schema || '.' || table_name = '^.pots'",
    "indexdef like '%ON ^.pots%'"
  ]) {
    const text = `select from information_schema.columns c where ${filter}`
    t.equal(
      plain(text.replaceAll('^', 'public')),
      text.replaceAll('^', 's').replace('information_schema.columns', '<information_schema.columns>'),
      filter
    )
  }
  t.match(
    render("select from pg_class where relnamespace::regnamespace::text = 'public'", 'schema', 'A-b')[0],
    /::text = '"A-b"'$/
  )
  t.match(plain("select from (select nspname as place from pg_namespace) n where n.place = 'public'"), /n\.place = 's'/)
  t.match(
    plain(block("declare s text := 'public'; begin perform from pg_tables where schemaname = s; end")),
    /s text := 's'/
  )
})

t.test('a catalogue is filtered wherever it stands in a FROM list, unless the query is about what tenants share', async (t) => {
  t.equal(
    plain(
      'select pg_class.oid from pg_catalog.pg_class, pg_index as i join (pg_attribute a cross join pg_tables) on true'
    ),
    'select pg_class.oid from <pg_class> pg_class, <pg_index> as i join (<pg_attribute> a cross join <pg_tables> ' +
      'pg_tables) on true'
  )
  t.equal(
    plain('select information_schema.tables.table_name from information_schema.tables'),
    'select tables.table_name from <information_schema.tables> tables'
  )
  rewrites(t, [
    "select from information_schema.tables where table_schema = 'public' and table_name = 'plans'",
    "select from pg_type where typname = 'citext'",
    "select from pg_extension join pg_namespace n on n.oid = extnamespace where nspname = 'public'",
    "select from pg_constraint where conname = 'a' and conrelid = 'pots'::regclass",
    "select 'pg_class'::regclass, pg_class.a from other.pg_class"
  ], folder)
})

t.test("SET search_path leads to the tenant's schema, or is refused", async (t) => {
  for (const [text, expected] of [
    ['set search_path = public', 'set session search_path = "s", "public", pg_temp'],
    [
      'SET LOCAL search_path TO "$user", PUBLIC, extensions',
      'set local search_path = "s", "public", "extensions", pg_temp'
    ],
    ["set schema 'public'", 'set session search_path = "s", "public", pg_temp'],
    ['reset search_path', 'set session search_path = "s", "public", pg_temp'],
    [
      "select pg_catalog.set_config('search_path', '', false)",
      'select pg_catalog.set_config(\'search_path\', \'"s", "public", pg_temp\', false)'
    ],
    [routine('begin set local search_path = public; end'), routine('begin set local search_path = "s", public; end')]
  ]) { t.strictSame([render(text), render(text, 'database')], [[expected], [text]], text) }
})

t.test("an object that all tenants share may not be tied to one tenant's tables", async (t) => {
  for (const text of [
    'create or replace view other.v as select from pots',
    "create or replace function other.f() returns int set search_path = '' as $$ select 1 from public.pots " +
      '$$ language sql',
    'create or replace function other.f() returns int set search_path = public as $$ select 1 $$ language sql',
    'create table if not exists other.t (a int references pots)',
    'create table if not exists other.t partition of pots default',
    'create or replace trigger g after insert on other.t execute function fire()'
  ]) {
    t.throws(
      () => render(text, 'schema', 's', folder),
      bad(/tie an object there to one tenant's tables.*isolation: 'database'/),
      text
    )
  }
  const shared = (body) => `create or replace function other.f() returns int as $$ ${body} $$ language sql`
  t.strictSame(
    render(shared("select 1 from public.pots, pg_tables where schemaname = 'public'"), 'schema', 's', folder),
    [shared('select 1 from pots, pg_tables where schemaname =  pg_catalog.current_schema()')],
    'a function there serves whichever tenant calls it'
  )
  t.throws(() => render('create table other.copy as select * from pots', 'row', 's', folder), bad(/tie an object/))
})

t.test('a script is cut into parts where it commits', async (t) => {
  const parts = (text, options?) =>
    stepsOf(text, options)
      .map(({ part, isNonTransactional }) => `${part}${isNonTransactional ? '!' : ''}`)
      .join(' ')
  t.equal(parts('a; begin; b; commit; c; d; commit; begin'), '0 0 1 1')
  t.equal(parts('a; create index concurrently on t (a); b; c; vacuum'), '0 1! 2 2 3!')
  t.equal(parts('a; b; begin; c; d; commit; e', { isTransactional: false }), '0 1 2 2 3')
  t.equal(
    parts('a; commit; create temp table t (); commit; select from t; commit; b'),
    '0 1 1 2',
    'a temporary table keeps its statements together'
  )
  t.equal(parts('a; do $$ begin loop commit; end loop; end $$; b'), '0 1! 2')
  t.equal(
    parts('call p(); call q()', { earlier: 'create procedure q() as $$ begin commit; end $$ language plpgsql' }),
    '0 1!'
  )
  t.throws(
    () => parts('do $$ begin alter table t disable row level security; commit; end $$', { mode: 'row' }),
    bad(/tenants could see each other's rows/)
  )
  t.throws(() => parts('create temp table t (); vacuum; select from t'), bad(/"vacuum".*temporary object/))
})

t.test('what runs, and will not do what it did in a database of its own, gets a warning', async (t) => {
  const trigger = (body, header = '') =>
    `create function f() returns trigger ${header} language plpgsql as $$ begin ${body}; return new; end $$`
  for (const [text, message] of [
    [trigger('refresh materialized view totals'), /Declare it SECURITY DEFINER/],
    [trigger("execute format('create table %I ()', new.id)"), /Declare it SECURITY DEFINER/],
    ['revoke all on function f() from public', /can no longer call it/],
    [
      block("begin execute format('alter database %I set timezone to utc', current_database()); end"),
      /changes their settings too/
    ],
    [
      block("begin perform from pg_tables where lower(schemaname || '') = 'public'; end"),
      /The string "public" was taken for data/
    ],
    ['create table if not exists other.log ()', /outlives a purge/]
  ]) { hasFields(t, compiled(text, folder).warnings, [{ message }], text) }
  for (const text of [
    trigger('truncate totals', 'security definer'),
    block("begin insert into pots values ('public'); end")
  ]) {
    t.strictSame(compiled(text, folder).warnings, [], text)
  }
})

t.test('all the problems of a script are listed, each with its line', async (t) => {
  const { problems } = compiled(
    'set role a;\nselect 1;\ndo $$ begin\n  alter table t set schema other;\nend $$;\nrollback'
  )
  hasFields(t, problems, [
    { line: 1 },
    { line: 4, message: /"alter table t set schema other" at line 4 of 0001_a\.sql/ },
    { line: 6 }
  ])
  hasFields(
    t,
    compiled('update t set a = 1; create temp table u (); alter table t add b int', { isPerTenant: true }).problems,
    [{ message: /"alter table t.*may change only rows/ }]
  )
})
