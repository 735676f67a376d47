import t from 'tap'
import { until } from '../../helpers/app.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { downloadExport, exportAll, look, press, program, said, send, startWithBrowser, title, visit } from './tabs.js'

await t.test('in a real browser, with Redis', { skip: program.skip || redisServer.skip }, async (t) => {
  const redis = await testRedis(t)
  const { sql, at, logIn, finish } = await startWithBrowser(t, { REDIS_URL: redis.url })
  const page = await logIn('ada', at('initech.localhost', '/settings'))
  const open = (path) => page.goto(at('initech.localhost', path))
  const progress = () => page.getByRole('listitem').filter({ hasText: 'Fresh' }).locator('small').innerText()

  /** Runs `work` while the worker's export waits for a lock on one of the tables. */
  async function duringExport (work) {
    await open('/settings')
    await sql.begin(async (tx) => {
      await tx`lock table attachments`
      await press(page, 'Export everything')
      await work()
    })
  }

  await t.test('a new export is never answered with the one before', async (t) => {
    t.notMatch((await exportAll(page)).text, 'Fresh')
    await open('/')
    await send(page, { 'New project': 'Fresh' }, 'Add project')
    await duringExport(async () => {
      const tab = await page.context().newPage()
      t.equal(await visit(tab, `${page.url()}/download`), '200 Your export is being made')
      await tab.close()
    })
    t.match((await downloadExport(page)).text, 'Fresh')
  })

  await t.test('an export that fails says so, and is not counted', async (t) => {
    await duringExport(() => until(async () => (await sql`select pg_terminate_backend(pid) from pg_locks
      where not granted and relation = 'attachments'::regclass`).length > 0, 30_000))
    await page.getByRole('heading', { name: 'The export failed' }).waitFor()
    await look(t, page, 'export-failed')
    await open('/settings')
    t.equal(await page.locator('.meter', { hasText: 'Exports' }).locator('small').innerText(), '2 of 5')
  })

  await t.test('while Redis hangs, changes are saved and say so, pages load and an export is made', async (t) => {
    const client = redis.client({ db: 0 })
    const pid = Number(/process_id:(\d+)/.exec(await client.info('server'))[1])
    await open('/')
    t.equal(await progress(), '0 of 0 done')
    process.kill(pid, 'SIGSTOP')
    try {
      t.equal(await visit(page, at('initech.localhost')), '200 Projects')
      await press(page, 'Fresh', { role: 'link' })
      await send(page, { 'New task': 'Saved' }, 'Add task')
      t.equal(await said(page), 'Added the task Saved.')
      await press(page, 'Saved')
      t.equal(await title(page), 'Fresh')
      await open('/')
      t.equal(await progress(), '1 of 1 done')
      await open('/settings')
      await send(page, { Name: 'Renamed' }, 'Save')
      t.equal(await said(page), 'Saved the name and the colour.')
      t.match((await exportAll(page)).text, 'Saved')
    } finally {
      process.kill(pid, 'SIGCONT')
    }
  })

  await t.test('a summary that could not be deleted is not shown when Redis is back', async (t) => {
    const isCached = async () => {
      await open('/')
      return (await redis.client({ db: 0 }).keys('*:cache:*summary')).length === 1
    }
    await until(isCached, 30_000)
    await press(page, 'Fresh', { role: 'link' })
    await redis.stop()
    await press(page, 'Saved')
    await redis.restart()
    await until(isCached, 30_000)
    await open('/')
    t.equal(await progress(), '0 of 1 done')
  })

  await finish()
})
