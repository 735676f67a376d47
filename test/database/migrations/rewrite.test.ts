import assert from 'node:assert/strict'
import { createRequire } from 'node:module'
import fc from 'fast-check'
import postgres from 'postgres'
import t from 'tap'
import { buildInventory, listRelationNames } from '../../../lib/database/migrations/rewrite/inventory.js'
import { identifier } from '../../../lib/shared/postgres/quote.js'
import { testPostgres } from '../../helpers/postgres.js'
import { comments, SEEDED, strings } from '../sql/arbitraries.js'
import { bad, render, rewrites, script, stepsOf } from './compiling.js'

t.test('every qualifier is redirected, and no string or comment around it changes', async () => {
  const gap = fc.oneof(fc.constantFrom('', ' ', '\n'), comments)
  const item = fc.tuple(fc.constantFrom('public', 'PUBLIC', 'Public', '"public"', 'U&"publi\\0063"'), gap, gap, strings)
  fc.assert(fc.property(fc.array(item, { minLength: 1, maxLength: 4 }), (items) => {
    const text = (schema?) =>
      `select ${items.map(([name, a, b, { sql }]) => `${schema ?? name}${a}.${b}f(${sql})`).join(', ')}`
    assert.deepEqual(render(text()), [text('"s"')])
  }), SEEDED)
})

t.test('only the schema public is redirected', async (t) => {
  rewrites(t, [
    'alter table other.t set schema #',
    'grant select on all tables in schema other, # to public',
    'comment on schema # is \'public.x\'',
    'reindex (verbose) schema concurrently #',
    'select "PUBLIC".a, republic.b, t.public, f(a) schema, public from t',
    'create function #.f() returns int as $$ select 1 from public.plans; drop table t $$ language sql',
    'create function f() returns int begin atomic select 1 from #.t; end'
  ])
  t.strictSame(render('create table t ("a"public.mood)'), ['create table t ("a" "s".mood)'])
})

t.test('shared tables and kept names stay in public, unless the script makes or drops the name', async (t) => {
  rewrites(t, [
    'create table t (a public.citext, b int references "public"."plans", c int references #."Plans")',
    'select a operator(public.<->) b',
    'create table t (a #.cube); create type #.cube as enum ()',
    'drop type #.cube'
  ])
})

t.test('what a statement changes or drops is looked for in the given schema only', async (t) => {
  rewrites(t, [
    'drop table if exists @"a", @b, other.c, #.d cascade',
    'DROP INDEX CONCURRENTLY IF EXISTS @"i"',
    'drop function @f(int, numeric(1, 2)), @g',
    ...['view', 'materialized view', 'sequence', 'type', 'domain', 'procedure', 'routine', 'index'].map(
      (kind) => `drop ${kind} @a; alter ${kind} @a rename to b`
    ),
    'alter table if exists only @a add b int, add c int',
    'alter table only (@a) attach partition @b default',
    'truncate table only @a, @b * restart identity',
    'reindex (verbose) table @a',
    'create unique index if not exists i on only @a (b); create index on @a (b)',
    'create or replace trigger g after update of a, b on @a execute function f()',
    'create policy p on @a to public using (true); alter policy p on @a rename to q; drop trigger if exists g on @a',
    'drop table @if'
  ])
})

t.test('a temporary table is looked for among the temporary ones, for as long as it lasts', async (t) => {
  const steps = render(
    'drop table if exists a; create temp table a (); create index i on a (b); drop index i; alter table a rename ' +
      'to b; drop table a, b; drop table b'
  )
  t.strictSame(
    steps.flatMap((sql) => sql.match(/\S+\.\w/g) ?? []),
    ['"s".a', 'pg_temp.a', 'pg_temp.i', 'pg_temp.a', '"s".a', 'pg_temp.b', '"s".b']
  )
})

t.test('a DO block is redirected like the rest of the migration', async (t) => {
  rewrites(t, [
    "do $$ begin create type #.m as enum ('public.a'); exception when duplicate_object then null; end $$",
    'do $x$ begin if true then drop table if exists @a; else truncate @b; end if; end $x$ language plpgsql',
    'do language plperl $$ public.a $$'
  ])
})

t.test('a function that pins its search path to public looks in the given schema first', async (t) => {
  t.strictSame(render("alter function f() set work_mem = 64 set search_path to 'public', pg_temp"),
    ['alter function "s".f() set work_mem = 64 set search_path to "s", \'public\', pg_temp'])
})

t.test('a breakpoint parts statements, and a transaction around the whole file is dropped', async (t) => {
  t.strictSame(
    render(
      'BEGIN;\nselect 1\n--> statement-breakpoint\nsavepoint a;--> statement-breakpoint\nrollback to a; ' +
        'COMMIT; -- done',
      'central'
    ),
    ['select 1', 'savepoint a', 'rollback to a']
  )
})

t.test('what would escape the transaction, the role or the schema is refused where it would', async (t) => {
  const modes = ['schema', 'row', 'database', 'central']
  for (const [refusing, message, texts] of [
    [4, /rolls back would be recorded/, ['begin; rollback', 'select 1; abort', "prepare transaction 'a'"]],
    [4, /Put a COMMIT before it/, ['begin; create index concurrently on a (b); commit', 'commit and chain; vacuum']],
    [4, /command of psql/, ['\\i other.sql\nselect 1', 'select 1 \\gexec']],
    [
      4,
      /as the owner/,
      [
        'set role a',
        'SET LOCAL "role" = a',
        'reset all',
        'reset role',
        'set session authorization a',
        'set local session authorization a'
      ]
    ],
    [4, /Use INSERT/, ['copy a from stdin']],
    [
      3,
      /"plans".*sharedMigrations or centralMigrations.*drizzle-kit config/,
      [
        'create table if not exists "plans" ()',
        'alter table public.PLANS add a int',
        'drop table a, plans',
        'truncate plans',
        'create index on plans (a)',
        'alter table a rename to plans'
      ]
    ],
    [
      2,
      /search path/,
      [
        'set search_path = a',
        "set local schema 'a'",
        'set search_path to a, public',
        "select set_config('search_path', (select 'a'), false)"
      ]
    ],
    [2, /schema public holds/, ['drop schema if exists a, "public" cascade', 'alter schema public rename to a']],
    [2, /shares the extension/, ['alter extension citext set schema public']],
    [
      2,
      /only the first could.*isolation: 'database'/,
      ['alter table a set schema other', "do $$ begin execute 'alter table a set schema other'; end $$"]
    ],
    [2, /every tenant's entries/, ["delete from pg_enum where enumlabel = 'a'"]],
    [1, /only the first could create/, ['create table other.a ()']],
    [
      1,
      /one of these for all its tenants/,
      [
        'create publication p for table a',
        'drop publication if exists p',
        'create event trigger e on sql_drop execute function f()'
      ]
    ],
    [1, /Every tenant would share/, ['create schema a']],
    [
      0,
      /./,
      [
        'create schema if not exists a',
        'set local lock_timeout = 0',
        'update a set role = 1',
        'create table if not exists other.plans ()',
        'alter extension citext update'
      ]
    ]
  ] as any) {
    for (const text of texts) {
      for (const mode of modes.slice(0, refusing)) {
        t.throws(() => render(text, mode), bad(message), `${mode}: ${text}`)
      }
      for (const mode of modes.slice(refusing)) t.strictSame(render(text, mode), [text], `${mode}: ${text}`)
    }
  }
  t.throws(
    () => render('select 1;\n\nset role a'),
    bad('Migration "0001_a" cannot run "set role a" at line 3 of 0001_a.sql.')
  )
})

t.test('extensions are taken out where tenants share a database', async (t) => {
  const text = `create extension CITEXT; CREATE EXTENSION IF NOT EXISTS "uuid-ossp" WITH VERSION '1.1' SCHEMA public CASCADE;
    create extension cube schema "Ext"; comment on extension cube is ''; drop extension cube; select 'create extension a'`
  t.strictSame(buildInventory([script(text)]).extensions.map((extension) => [extension.name, extension.toSql('x')]), [
    ['citext', 'CREATE EXTENSION IF NOT EXISTS "citext" SCHEMA "x"'],
    ['uuid-ossp', 'CREATE EXTENSION IF NOT EXISTS "uuid-ossp" SCHEMA "x" VERSION \'1.1\' CASCADE'],
    ['cube', 'CREATE EXTENSION IF NOT EXISTS "cube" SCHEMA "Ext"']
  ])
  t.strictSame(['schema', 'row', 'database', 'central'].map((mode) => render(text, mode).length), [1, 1, 6, 6])
})

t.test('a concurrent statement comes with its blocking form and the name of its index', async (t) => {
  const text =
    'create unique index concurrently if not exists "I" on a (b); create index concurrently on a (b); drop index ' +
    'concurrently i; vacuum a; analyze a'
  t.strictSame(
    stepsOf(text).map(({ markedSql, part, ...step }) => step),
    [
      {
        sql: 'create unique index concurrently if not exists "I" on "s".a (b)',
        isNonTransactional: true,
        blockingSql: 'create unique index  if not exists "I" on "s".a (b)',
        indexName: 'I'
      },
      {
        sql: 'create index concurrently on "s".a (b)',
        isNonTransactional: true,
        blockingSql: 'create index  on "s".a (b)'
      },
      { sql: 'drop index concurrently "s".i', isNonTransactional: true, blockingSql: 'drop index  "s".i' },
      { sql: 'vacuum a', isNonTransactional: true },
      { sql: 'analyze a', isNonTransactional: false }
    ]
  )
})

t.test('the relations of a script are the lasting tables and views that it names in public', async (t) => {
  t.strictSame(
    [
      ...listRelationNames([
        script(
          'create unlogged table if not exists A (); create or replace view "public"."B" as select 1; create ' +
            'materialized view c as select 1'
        ),
        script(
          'alter table a rename to d; select 1 into e; alter table other.f set schema public; do $$ begin create ' +
            'table g (); select 1 into v; end $$'
        ),
        script(`create temp table x (); alter table x rename to y; create table other.x (); alter table other.x rename to z; create sequence q;
      alter table central rename column a to b; alter index i rename to j; with w as (select 1) insert into central select 1`)
      ])
    ],
    ['a', 'B', 'c', 'd', 'e', 'f', 'g']
  )
})

async function generatedByDrizzleKit (): Promise<string[]> {
  // drizzle-kit's ES module build cannot load its own dependencies.
  const require = createRequire(import.meta.url)
  const { generateDrizzleJson, generateMigration } = require('drizzle-kit/api')
  const { integer, pgEnum, pgSequence, pgTable, pgView, text } = require('drizzle-orm/pg-core')
  const snapshots = [['sad', 'ok'], ['ok']].map((values) => {
    const mood = pgEnum('mood', values)
    const users = pgTable('users', {
      id: integer().primaryKey().generatedAlwaysAsIdentity(),
      note: text().default('"public".users')
    })
    const posts = pgTable('posts', { author: integer().references(() => users.id), mood: mood().default('ok') })
    return generateDrizzleJson({
      mood,
      users,
      posts,
      tickets: pgSequence('tickets'),
      notes: pgView('notes').as((query) => query.select().from(users))
    })
  })
  const migrations = [
    await generateMigration(generateDrizzleJson({}), snapshots[0]),
    await generateMigration(snapshots[0], snapshots[1])
  ]
  return migrations.map((statements) => statements.join('--> statement-breakpoint\n'))
}

t.test("drizzle-kit's migrations build separate schemas, and leave public alone", async (t) => {
  const generated = await generatedByDrizzleKit()
  t.match(generated.join(), /REFERENCES "public"\.[^]*::"public"\."mood"/)
  const sql = postgres((await testPostgres(t)).url, { max: 1, onnotice: () => {} })
  t.teardown(() => sql.end())
  await sql.unsafe('create table public.central ()')
  const texts = [
    ...generated,
    'drop table if exists central; do $$ begin create table public.late (); drop table if exists central; end $$'
  ]
  for (const schema of ['tenant_a', 'B "$$\\\'; --']) {
    await sql.unsafe(`create schema ${identifier(schema)}; set search_path = ${identifier(schema)}, public`).simple()
    for (const step of texts.flatMap((text) => render(text, 'schema', schema))) await sql.unsafe(step)
    await sql
      .unsafe("insert into users default values; insert into posts values (1); select nextval('tickets') from late")
      .simple()
    t.strictSame(
      [...(await sql.unsafe('select id, note, mood from notes join posts on author = id'))],
      [{ id: 1, note: '"public".users', mood: 'ok' }]
    )
    await t.rejects(sql.unsafe('insert into posts values (2)'), { code: '23503', schema_name: schema })
  }
  const inPublic = await sql.unsafe(`select relname from pg_class where relnamespace = 'public'::regnamespace
    union all select typname from pg_type where typnamespace = 'public'::regnamespace and typtype = 'e'`)
  t.strictSame([...inPublic], [{ relname: 'central' }])
})
