// The server draws the page. This fetches it again each second, and says when it cannot.
"use strict";

async function refresh() {
  try {
    const answer = await fetch(location.href, { signal: AbortSignal.timeout(5000) });
    if (!answer.ok) throw new Error(answer.statusText);
    const page = new DOMParser().parseFromString(await answer.text(), "text/html");
    for (const list of document.querySelectorAll("section details[open]")) {
      page.querySelector(`#${list.closest("section").id} details`)?.setAttribute("open", "");
    }
    // Replacing the page would drop a selection that is about to be copied.
    if (getSelection().isCollapsed || !getSelection().toString().trim()) {
      document.querySelector("main").replaceWith(page.querySelector("main"));
    } else {
      document.querySelector("header").replaceWith(page.querySelector("header"));
    }
    document.title = page.title;
    document.body.classList.remove("offline");
  } catch {
    document.title = "offline · sensemble";
    document.body.classList.add("offline");
  }
  setTimeout(refresh, 1000);
}

setTimeout(refresh, 1000);
