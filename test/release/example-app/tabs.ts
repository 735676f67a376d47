// With SCREENSHOTS=folder, `look` also saves each page at every width.
import { execFileSync } from 'node:child_process'
import { mkdtemp, readFile, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import postgres from 'postgres'
import { fill, press, startChromium } from './chromium.js'
import { start } from './launcher.js'
import { DEMO_PASSWORD } from './visitor.js'

export { fill, press, program, title, visit } from './chromium.js'

const SIZES = {
  phone: { width: 375, height: 700 },
  tablet: { width: 860, height: 700 },
  desktop: { width: 1100, height: 660 }
}

export const said = (page) => page.locator('.flash').innerText()

export async function send (page, fields, button) {
  await fill(page, fields)
  await press(page, button)
}

/**
 * Clicks one spot twice, whatever is there by the second time, and waits for the page that follows. `gap` is in
 * milliseconds, or is 'loaded' to wait for that page first. A mouse numbers its second click 2. Some screens do not.
 */
export async function doubleClick (page, target, gap, clickCount = 2) {
  await target.scrollIntoViewIfNeeded()
  const { x, y, width, height } = await target.boundingBox()
  const loaded = page.waitForEvent('load')
  await page.mouse.click(x + width / 2, y + height / 2)
  await (gap === 'loaded' ? loaded : sleep(gap))
  await page.mouse.down({ clickCount })
  await page.mouse.up({ clickCount })
  await loaded
}

/** From the settings page. Resolves to the names in the archive, and to all its files as one text. */
export async function exportAll (page) {
  await page.getByRole('button', { name: 'Export everything' }).click()
  return await downloadExport(page)
}

export async function downloadExport (page) {
  const link = page.getByRole('link', { name: 'Download' })
  const [download] = await Promise.all([page.waitForEvent('download'), link.click()])
  const path = await download.path()
  const tar = (flags) => execFileSync('tar', [flags, path], { encoding: 'utf8' })
  return { names: tar('-tzf'), text: tar('-xOzf') }
}

export async function look (t, page, name) {
  for (const [size, viewport] of Object.entries(SIZES)) {
    await page.setViewportSize(viewport)
    const widths = await page.evaluate(`[document.documentElement, ...document.querySelectorAll('.card')]
      .map((box) => box.scrollWidth - box.clientWidth)`)
    t.equal(Math.max(...widths), 0, `${name} fits a ${size}`)
    if (process.env.SCREENSHOTS) {
      await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}-${size}.png`), fullPage: true })
    }
  }
}

/** Starts the app with new data, and a browser. Both end with `t`. */
export async function startWithBrowser (t, env = {}) {
  const scratch = await mkdtemp(join(tmpdir(), 'example-app-browser-'))
  t.teardown(() => rm(scratch, { recursive: true, force: true }))
  const app = await start(t, { DATA_DIR: scratch, ...env })
  // Playwright turns off the back-forward cache, which users have.
  const ignoreDefaultArgs = ['--disable-back-forward-cache']
  const browser = await startChromium(t, ['localhost'], [], { ignoreDefaultArgs })

  const at = (host, path = '/') => `http://${host}:${app.port}${path}`
  const complaints = []

  async function newPage (options = {}) {
    const page = await (await browser.newContext({ viewport: SIZES.desktop, ...options })).newPage()
    page.on('pageerror', (error) => complaints.push(error.message))
    page.on('console', (message) => {
      if (message.text().includes('Content Security Policy')) complaints.push(message.text())
    })
    return page
  }

  async function logIn (name, address = at('localhost', '/login'), options = {}) {
    const page = await newPage(options)
    await page.goto(address)
    await send(page, { Email: `${name}@example.com`, Password: DEMO_PASSWORD }, 'Log in')
    return page
  }

  const databaseUrl = await readFile(join(app.env.DATA_DIR, 'database-url'), 'utf8')
  const sql = postgres(databaseUrl, { max: 2 })
  t.teardown(() => sql.end({ timeout: 0 }))

  async function finish () {
    await sql.end()
    t.strictSame(complaints, [], 'no page broke its own content security policy, and no script failed')
    await browser.close()
    t.equal(await app.stop(), 0)
  }

  return { app, sql, databaseUrl, at, newPage, logIn, finish }
}
