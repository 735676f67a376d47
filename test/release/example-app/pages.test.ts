import t from 'tap'
import { testConsole } from './console.js'
import { testDomains } from './domains.js'
import { testForms } from './forms.js'
import { testSettings } from './settings.js'
import { program, startWithBrowser } from './tabs.js'

// They share one start of the app, since a start takes seconds.
await t.test('in a real browser', { skip: program.skip }, async (t) => {
  const rig = await startWithBrowser(t)
  await t.test('forms', (t) => testForms(t, rig))
  await t.test('settings', (t) => testSettings(t, rig))
  await t.test('domains', (t) => testDomains(t, rig))
  await t.test('the console', (t) => testConsole(t, rig))
  await rig.finish()
})
