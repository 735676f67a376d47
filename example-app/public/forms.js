// Makes a double click do one thing, on every page. The layout loads it before anything can be clicked.
/* global addEventListener, history, location, matchMedia */

// The second click may land on the next page, where another row's button has taken the first one's place. A mouse
// numbers its clicks. Some touch screens do not, so there the last click's time and place count too.
addEventListener('click', (event) => {
  const { detail, screenX: x, screenY: y, target } = event
  if (detail === 0 || !target.closest('a, button')) return
  const last = JSON.parse(sessionStorage.getItem('click'))
  const isSameTap = last && Date.now() - last.time < 500 && Math.hypot(x - last.x, y - last.y) < 5
  if (detail > 1 || (isSameTap && matchMedia('(pointer: coarse)').matches)) event.preventDefault()
  else sessionStorage.setItem('click', JSON.stringify({ x, y, time: Date.now() }))
}, { capture: true })
addEventListener('input', () => sessionStorage.removeItem('click'))

// Pressing Enter twice sends a form once. It can be sent again a second later, in case the request was stopped.
addEventListener('submit', (event) => {
  const form = event.target
  if (form.hasAttribute('aria-busy')) return event.preventDefault()
  form.setAttribute('aria-busy', 'true')
  setTimeout(() => form.removeAttribute('aria-busy'), 1000)
})

// Back can bring a page out of the browser's memory. What is sent from it then is a new request, and not a repeat.
addEventListener('pageshow', ({ persisted }) => {
  if (!persisted) return
  for (const form of document.forms) form.removeAttribute('aria-busy')
  for (const input of document.getElementsByName('_form')) input.value = Math.random()
})

// A page that answers a POST, such as a form with an error, takes the form's address. Back and Reload can then load it.
if ('posted' in document.currentScript.dataset && document.referrer.startsWith(`${location.origin}/`)) {
  history.replaceState(null, '', document.referrer)
}
