// Answers the search's requests for pages from pages.js, so that excerpts show without a server.
window.fetch = async (url) => ({
  text: async () => `<div role="main">${PAGES[url.split("/").pop()]}</div>`,
});

// Among equal matches, the page that defines a status, key or column comes first.
document.addEventListener("DOMContentLoaded", () => {
  const references = ["statuses", "config", "tables", "commands"];
  Scorer.score = ([page, , , , score]) => score + references.includes(page);
});
