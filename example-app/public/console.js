// The app's only script, which keeps the console's connection figures fresh.
setInterval(async () => {
  const response = await fetch('/console/budget', { redirect: 'manual' }).catch(() => undefined)
  const budget = response?.ok ? await response.json() : {}
  for (const figure of document.querySelectorAll('[data-budget]')) {
    figure.textContent = budget[figure.dataset.budget] ?? '–'
  }
}, 2000)
